/** A node of the sender's chain: its JSON-RPC answers, from its own head and its own mempool, and the faults of its line. */
import { Effect } from "effect"
import { GAS, hashOf, stateOf } from "./chain.js"
import { makeMempool } from "./mempool.js"

const hex = (number) => `0x${number.toString(16)}`
const BLOOM = `0x${"0".repeat(512)}`

const transactionJson = ({ tx, block, index }: any) => ({
  hash: tx.hash,
  from: tx.from,
  to: tx.to,
  nonce: hex(tx.nonce),
  value: hex(tx.value),
  input: tx.data,
  gas: hex(tx.gas),
  type: "0x2",
  maxFeePerGas: hex(tx.price),
  maxPriorityFeePerGas: hex(tx.tip),
  blockHash: block?.hash ?? null,
  blockNumber: block ? hex(block.number) : null,
  transactionIndex: block ? hex(index) : null,
})

const receiptJson = ({ tx, block, index, price, failed }) => ({
  transactionHash: tx.hash,
  transactionIndex: hex(index),
  blockHash: block.hash,
  blockNumber: hex(block.number),
  from: tx.from,
  to: tx.to,
  type: "0x2",
  contractAddress: null,
  status: failed ? "0x0" : "0x1",
  gasUsed: hex(GAS),
  cumulativeGasUsed: hex(GAS * BigInt(index + 1)),
  effectiveGasPrice: hex(price),
  logs: [],
  logsBloom: BLOOM,
})

const blockJson = (block, full = false) =>
  block && {
    number: hex(block.number),
    hash: block.hash,
    parentHash: block.parent?.hash ?? hashOf("0", 0),
    timestamp: hex(block.number * 2),
    baseFeePerGas: hex(block.baseFee),
    gasLimit: hex(30_000_000),
    gasUsed: hex(GAS * BigInt(block.mined.length)),
    logsBloom: BLOOM,
    transactions: block.mined.map((one) => (full ? transactionJson(one) : one.tx.hash)),
  }

class Refusal {
  constructor(
    readonly message: string,
    readonly code = -32000,
  ) {}
}

const PASSING = ["internal error", "upstream request failed", "the sequencer sneezed", "header not found"]

/** `plan` has the rules of its mempool, its `latency`, and the rates of its faults. */
export const makeNode = (plan, { chain, clock, roll, strikes, trace, tells }) => {
  let blocks = [...chain.canonical]
  const links = new Set<any>()
  const mempool = makeMempool(plan, () => blocks.at(-1))

  const blockAt = (tag = "latest" as any) => {
    const id = tag.blockHash ?? tag.blockNumber ?? tag
    if (id === "latest" || id === "pending") return blocks.at(-1)
    if (id === "finalized" || id === "safe") return blocks[Math.max(0, blocks.length - 1 - chain.finalityDepth)]
    return id.length === 66 ? blocks.find(({ hash }) => hash === id) : blocks[Number(id)]
  }
  const read = (address, tag, field) => {
    const block = blockAt(tag)
    return block ? hex(stateOf(block, address.toLowerCase())[field]) : new Refusal("header not found")
  }
  const minedOf = (hash) => blocks.flatMap(({ mined }) => mined).find(({ tx }) => tx.hash === hash)

  const methods = {
    eth_chainId: () => hex(31337),
    net_version: () => "31337",
    eth_syncing: () => false,
    eth_blockNumber: () => hex(blocks.length - 1),
    eth_getBlockByNumber: (tag, full) => blockJson(blockAt(tag), full),
    eth_getBlockByHash: (hash, full) => blockJson(blockAt(hash), full),
    eth_getBlockReceipts: (tag) => blockAt(tag)?.mined.map(receiptJson),
    eth_gasPrice: () => hex(blocks.at(-1).baseFee + chain.tip),
    eth_maxPriorityFeePerGas: () => hex(chain.tip),
    eth_getBalance: (address, tag) => read(address, tag, "balance"),
    eth_getCode: () => "0x",
    eth_call: () => "0x",
    eth_estimateGas: () => hex(GAS),
    eth_getTransactionCount: (address, tag) =>
      tag === "pending" ? hex(mempool.pendingCount(address.toLowerCase())) : read(address, tag, "nonce"),
    eth_getTransactionReceipt: (hash) => minedOf(hash) && receiptJson(minedOf(hash)),
    eth_getTransactionByHash: (hash) => {
      const found = minedOf(hash) ?? { tx: mempool.all().find((tx) => tx.hash === hash) }
      return found.tx && transactionJson(found)
    },
    eth_sendRawTransaction: (raw) => {
      const tx = chain.signed.get(raw)
      const refusal = mempool.add(tx)
      tx.wasSent = true
      tx.wasTaken ||= refusal === undefined
      trace(`  ${plan.name} gets ${tx.from.slice(0, 6)}/${tx.nonce} of ${tx.value} at ${tx.price}: ${refusal ?? "ok"}`)
      return refusal === undefined ? tx.hash : new Refusal(refusal)
    },
  }

  const answer = (link, { method, params = [] }) => {
    node.calls++
    if (strikes(plan.errors)) return new Refusal(roll.pick(...PASSING))
    if (method === "eth_subscribe" || method === "eth_unsubscribe") {
      link.isSubscribed = method === "eth_subscribe"
      return link.isSubscribed ? "0x1" : true
    }
    return methods[method] ? (methods[method](...params) ?? null) : new Refusal("the method does not exist", -32601)
  }

  const replyTo = (link, call) => {
    const result = answer(link, call)
    if (tells) {
      const gist = result?.message ?? result?.blockNumber ?? result?.number ?? result
      trace(
        `    ${plan.name} ${call.method} ${JSON.stringify(call.params)} → ${gist}`.replace(/(0x\w{6})\w{30,}/g, "$1"),
      )
    }
    return { jsonrpc: "2.0", id: call.id, ...(result instanceof Refusal ? { error: result } : { result }) }
  }

  const post = (link, message) =>
    clock.after(plan.latency ?? 1, () => links.has(link) && link.receive(JSON.stringify(message)))

  const node = {
    plan,
    mempool,
    calls: 0,
    /** A stalled node answers from the head that it had, and passes no transaction on. */
    isStalled: false,

    /** Goes back to where a reorg has taken the chain, without a word. */
    rewind: () => {
      blocks = [...chain.canonical]
    },

    /** Takes the chain's new head, or one `lag` blocks before it. */
    follow: (lag = 0) => {
      if (node.isStalled) return
      const before = blocks.at(-1)
      blocks = chain.canonical.slice(0, Math.max(1, chain.canonical.length - lag))
      mempool.sweep()
      if (blocks.at(-1) === before) return
      const params = { subscription: "0x1", result: blockJson(blocks.at(-1)) }
      for (const link of links)
        if (link.isSubscribed) post(link, { jsonrpc: "2.0", method: "eth_subscription", params })
    },

    /** An entry for the `endpoints` of one process. Nothing that a dead process sends arrives. */
    endpointFor: (life) => ({
      name: plan.name,
      transport: {
        open: (receive) =>
          Effect.map(
            Effect.acquireRelease(
              Effect.sync(() => {
                const link = { receive, isSubscribed: false }
                links.add(link)
                return link
              }),
              (link) => Effect.sync(() => links.delete(link)),
            ),
            (link) => ({
              closed: Effect.never,
              send: (text) => {
                if (life.diesNow()) return
                const calls = JSON.parse(text)
                const reply = Array.isArray(calls) ? calls.map((call) => replyTo(link, call)) : replyTo(link, calls)
                if (strikes(plan.lostReplies)) trace(`  ${plan.name} loses its reply`)
                else post(link, reply)
              },
            }),
          ),
      },
    }),
  }
  return node
}
