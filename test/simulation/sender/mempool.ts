/** One node's mempool, with geth's rules, and the words in which different nodes refuse. */
import { costOf, GAS, GWEI, stateOf } from "./chain.js"

/** Each refusal as geth, Nethermind, Besu and a node that nobody has heard of put it. */
const WORDS = {
  known: ["already known", "AlreadyKnown", "Known transaction", "seen that one"],
  used: ["nonce too low", "OldNonce", "Nonce too low", "sequence number is spent"],
  replacement: [
    "replacement transaction underpriced",
    "ReplacementNotAllowed",
    "Replacement transaction underpriced",
    "slot is taken",
  ],
  poor: [
    "insufficient funds for gas * price + value",
    "InsufficientFunds",
    "Upfront cost exceeds account balance",
    "cannot cover that",
  ],
  cheap: [
    "transaction underpriced",
    "FeeTooLow",
    "Gas price below configured minimum gas price",
    "max fee per gas less than block base fee",
  ],
  dear: [
    "tx fee exceeds the configured cap (0.000252 ether)",
    "tx fee (0.00 ether) exceeds the configured cap (0.00 ether)",
    "Transaction fee cap exceeded",
    "tx fee exceeds the configured cap",
  ],
  invalid: ["oversized data", "MaxTxSizeExceeded", "Intrinsic gas exceeds gas limit", "not on this chain, friend"],
  full: ["txpool is full", "FeeTooLowToCompete", "Transaction pool is full", "come back later"],
}

export const DIALECTS = WORDS.known.length

/** The cap per gas of the nodes that have one. Geth states it for a whole transfer, and may round it to nothing. */
export const FEE_CAP = 12n * GWEI

/** No node takes a transaction to this address. */
export const BANNED = `0x${"ba".repeat(20)}`

/** `rules` has the node's `dialect`, its `slots` for an account, its `feeCap` per gas, and whether it `wantsBaseFee`. */
export const makeMempool = (rules, head) => {
  const held = new Map<string, any>()
  const slotOf = (from, nonce) => `${from} ${nonce}`

  const refusalOf = (tx) => {
    const { nonce, balance } = stateOf(head(), tx.from)
    const rival = held.get(slotOf(tx.from, tx.nonce))
    if (rival?.hash === tx.hash) return "known"
    if (tx.to === BANNED || tx.gas < GAS) return "invalid"
    if (rules.feeCap && tx.price > rules.feeCap) return "dear"
    if (tx.nonce < nonce) return "used"
    if (rules.wantsBaseFee && tx.price < head().baseFee) return "cheap"
    if (costOf(tx) > balance) return "poor"
    if (rival && (tx.price * 10n < rival.price * 11n || tx.tip * 10n < rival.tip * 11n)) return "replacement"
    return tx.nonce >= nonce + (rules.slots ?? 64) ? "full" : undefined
  }

  return {
    all: () => [...held.values()],
    /** Takes a transaction, or gives the words of its refusal. */
    add: (tx) => {
      const refusal = refusalOf(tx)
      if (refusal === undefined) held.set(slotOf(tx.from, tx.nonce), tx)
      tx.wasTooDear ||= refusal === "dear"
      return WORDS[refusal]?.[rules.dialect ?? 0]
    },
    /** Drops what is mined, and what `isEvicted` picks. */
    sweep: (isEvicted = (_tx) => false) => {
      for (const [slot, tx] of held) if (tx.nonce < stateOf(head(), tx.from).nonce || isEvicted(tx)) held.delete(slot)
    },
    pendingCount: (from) => {
      let { nonce } = stateOf(head(), from)
      while (held.has(slotOf(from, nonce))) nonce++
      return nonce
    },
  }
}
