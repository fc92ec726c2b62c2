/** A chain with nonces, balances and a base fee. Its blocks are filled from the mempools of its nodes. */

export const GWEI = 10n ** 9n
export const ETHER = 10n ** 18n
export const GAS = 21_000n

const min = (a: bigint, b: bigint) => (a < b ? a : b)

export const hashOf = (kind, count) => `0x${kind}${count.toString(16).padStart(63, "0")}`

/** An account as it stands after a block. */
export const stateOf = (block, address) => block.accounts.get(address) ?? { nonce: 0, balance: 0n }

export const costOf = ({ value, gas, price }) => value + gas * price

export const makeChain = (balances, finalityDepth) => {
  const accounts = new Map([...balances].map(([address, balance]) => [address, { nonce: 0, balance }]))
  const genesis = { number: 0, hash: hashOf("b", 0), parent: undefined, baseFee: GWEI, accounts, mined: [] }

  const chain = {
    finalityDepth,
    /** Every transaction that has been signed, by its bytes. */
    signed: new Map(),
    blocks: new Map<string, any>([[genesis.hash, genesis]]),
    canonical: [genesis] as Array<any>,
    /** The base fee of the next block, and the least tip that it takes. */
    baseFee: GWEI,
    tip: GWEI,
    head: () => chain.canonical.at(-1),
    /** Every transaction on the chain, with its block. */
    mined: () => chain.canonical.flatMap((block) => block.mined),

    /** Mines those of the candidates that are valid in turn. Of two with one nonce, the earlier in the list wins. */
    mine: (candidates, { room = 1000, reverts = (_tx) => false, gifts = [] } = {}) => {
      const parent = chain.head()
      const { baseFee } = chain
      const hash = hashOf("b", chain.blocks.size)
      const block = { number: parent.number + 1, hash, parent, baseFee, accounts: new Map(parent.accounts), mined: [] }
      for (const [address, amount] of gifts) {
        const { nonce, balance } = stateOf(block, address)
        block.accounts.set(address, { nonce, balance: balance + amount })
      }
      for (const tx of candidates.toSorted((a, b) => a.nonce - b.nonce)) {
        const { nonce, balance } = stateOf(block, tx.from)
        const price = min(tx.price, baseFee + tx.tip)
        if (tx.nonce !== nonce || balance < costOf(tx) || price < baseFee + chain.tip) continue
        if (block.mined.length === room) break
        const failed = reverts(tx)
        block.accounts.set(tx.from, { nonce: nonce + 1, balance: balance - GAS * price - (failed ? 0n : tx.value) })
        block.mined.push({ tx, block, index: block.mined.length, price, failed })
      }
      chain.blocks.set(hash, block)
      chain.canonical.push(block)
      return block
    },

    /** Takes blocks off the chain, and gives their transactions. */
    rewind: (depth) => chain.canonical.splice(-depth).flatMap((block) => block.mined.map(({ tx }) => tx)),
  }
  return chain
}
