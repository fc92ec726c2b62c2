/** A node for benchmarks: a made-up chain over HTTP and WebSocket, which costs next to nothing to serve. */
import { once } from "node:events"
import { createServer } from "node:http"
import { setTimeout as sleep } from "node:timers/promises"
import { WebSocketServer } from "ws"
import { serving } from "../support/served.js"
import { CREATED, childAt, FACTORY, TOKEN, TRANSFER, word } from "./shared.js"

const { blocks, perBlock, latency = 0, maxRange = Infinity, children = 0 } = JSON.parse(process.argv[2])
const MAX_LOGS = 10_000
const KEPT_LIVE_BLOCKS = 100
const CHILDREN_PER_BLOCK = 50
const hex = (n) => `0x${n.toString(16)}`
const hashOf = (number) => word(0xb10c00000000 + number)
let [head, calls] = [blocks + 300, 0]

const logAt = (number, index, fields) => ({
  ...{ blockNumber: hex(number), blockHash: hashOf(number), transactionHash: word(number * 1000 + index) },
  ...{ transactionIndex: hex(index), logIndex: hex(index), removed: false, ...fields },
})
const transfer = (address, value) => ({ address, topics: [TRANSFER, word(0xa11ce), word(0xb0b)], data: word(value) })
const born = (number) => Math.min(children, number * CHILDREN_PER_BLOCK)

/** Each block's logs by first topic, as JSON text. A live block's transfers carry the time at which it was mined. */
const texts = new Map()
const store = (number, value) => {
  const emitter = (index) => (children ? childAt((number * 7919 + index) % born(number)) : TOKEN)
  const transfers = Array.from({ length: perBlock }, (_, index) =>
    logAt(number, 100 + index, transfer(emitter(index), value)),
  )
  const births = Array.from({ length: born(number) - born(number - 1) }, (_, index) =>
    logAt(number, index, {
      address: FACTORY,
      topics: [CREATED, word(BigInt(childAt(born(number - 1) + index)))],
      data: "0x",
    }),
  )
  texts.set(number, {
    [TRANSFER]: JSON.stringify(transfers).slice(1, -1),
    [CREATED]: JSON.stringify(births).slice(1, -1),
  })
  return transfers
}
for (let number = 1; number <= blocks; number++) store(number, 10n ** 18n + BigInt(number))

const header = (number) =>
  number > head
    ? null
    : {
        number: hex(number),
        hash: hashOf(number),
        parentHash: hashOf(number - 1),
        timestamp: hex(12 * number),
        transactions: [],
      }
const heightOf = (tag) => ({ latest: head, safe: head - 32, finalized: head - 64 })[tag] ?? Number(tag)

const getLogs = ({ blockHash, fromBlock, toBlock, topics }) => {
  const [from, to] = blockHash
    ? [0, 0].map(() => Number(blockHash) - 0xb10c00000000)
    : [heightOf(fromBlock), heightOf(toBlock)]
  if (to > head) throw new Error("unknown block")
  if (to - from >= maxRange) throw new Error(`exceed maximum block range: ${maxRange}`)
  if ((to - from + 1) * perBlock > MAX_LOGS) throw new Error(`query returned more than ${MAX_LOGS} results`)
  const kinds = [CREATED, TRANSFER].filter((topic) => [topics?.[0] ?? topic].flat().includes(topic))
  const parts = []
  for (let number = from; number <= to; number++) for (const kind of kinds) parts.push(texts.get(number)?.[kind])
  return `[${parts.filter(Boolean)}]`
}

const answer = async (text, socket) => {
  const { id, method, params } = JSON.parse(text)
  calls++
  if (latency > 0) await sleep(latency)
  const results = {
    eth_chainId: () => "0x1",
    eth_blockNumber: () => hex(head),
    eth_getBlockByNumber: () => header(heightOf(params[0])),
    eth_getBlockByHash: () => header(Number(params[0]) - 0xb10c00000000),
    eth_subscribe: () => hex(socket.kinds.push(params[0])),
    eth_unsubscribe: () => delete socket.kinds[Number(params[0]) - 1],
  }
  try {
    const result = method === "eth_getLogs" ? getLogs(params[0]) : JSON.stringify(results[method]())
    return `{"jsonrpc":"2.0","id":${id},"result":${result}}`
  } catch (error) {
    return JSON.stringify({ jsonrpc: "2.0", id, error: { code: -32000, message: error.message } })
  }
}

const server = createServer(async (request, response) => {
  const body = await answer(Buffer.concat(await request.toArray()))
  response.writeHead(200, { "content-type": "application/json" }).end(body)
})
const sockets = new WebSocketServer({ server }).on("connection", (socket) => {
  socket.kinds = []
  socket.on("message", async (text) => socket.send(await answer(text, socket)))
})

const mine = () => {
  texts.delete(head - KEPT_LIVE_BLOCKS > blocks ? head - KEPT_LIVE_BLOCKS : -1)
  const pushes = { logs: store(++head, process.hrtime.bigint()), newHeads: [header(head)] }
  for (const socket of sockets.clients) {
    for (const kind of ["logs", "newHeads"]) {
      const subscription = hex(socket.kinds.indexOf(kind) + 1)
      for (const result of socket.kinds.includes(kind) ? pushes[kind] : []) {
        socket.send(JSON.stringify({ jsonrpc: "2.0", method: "eth_subscription", params: { subscription, result } }))
      }
    }
  }
}

await once(server.listen(0, "127.0.0.1"), "listening")
serving(server.address().port, async ({ mine: count = 0, every = 0 }) => {
  for (let mined = 0; mined < count; mined++) {
    mine()
    await sleep(every)
  }
  return { calls, head }
})
