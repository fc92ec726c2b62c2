/** Following the tip: the time from a push to the handler, and calls per block. */
import { setTimeout as sleep } from "node:timers/promises"
import { Listener, RootChainCoordinator } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect } from "effect"
import { createPublicClient, parseAbiItem, webSocket } from "viem"
import { onChain, withNode } from "./harness.js"
import { abi, childAt, median, TOKEN } from "./shared.js"

const BLOCKS = { mine: 600, every: 15 }
const transfers = { address: TOKEN, abi, events: ["Transfer"] } as const
/** The first half warms the code up. */
const settled = (delays) => median(delays.slice(delays.length >> 1))
const since = (value) => Number(process.hrtime.bigint() - value) / 1e6

const ofViem = async (node) => {
  const client = createPublicClient({ transport: webSocket(node.ws, { reconnect: false }) })
  const [delays, trips] = [[], []]
  const stop = client.watchEvent({
    address: TOKEN,
    event: parseAbiItem(abi[0]),
    onLogs: ([log]) => delays.push(since(log.args.value)),
  })
  await sleep(500)
  const { head } = await node.order(BLOCKS)
  stop()
  for (let trip = 0; trip < 200; trip++) {
    await sleep(BLOCKS.every)
    const [start, block] = [process.hrtime.bigint(), `0x${head.toString(16)}`]
    await client.request({ method: "eth_getLogs", params: [{ fromBlock: block, toBlock: block }] })
    trips.push(since(start))
  }
  ;(await client.transport.getRpcClient()).close()
  return { push: settled(delays), trip: settled(trips) }
}

/** Starts listeners at the tip, mines, and gives the calls that each block cost. */
const following = (node, listeners, blocks) =>
  onChain(
    node.ws,
    Effect.gen(function* () {
      const reach = (height) => Effect.forEach(listeners, ({ name }) => RootChainCoordinator.awaitHeight(name, height))
      const order = (what) =>
        Effect.tap(
          Effect.promise(() => node.order(what)),
          ({ head }) => reach(head),
        )
      yield* Effect.forEach(listeners, Listener.start)
      yield* order({})
      const before = yield* order({ mine: 3, every: 100 })
      return ((yield* order(blocks)).calls - before.calls) / blocks.mine
    }),
    SqliteStore.layer({ filename: ":memory:" }),
  )

const ofListener = async (node, eager) => {
  const delays = []
  const handler = (event) => Effect.sync(() => delays.push(since(event.args.value)))
  await following(node, [{ name: "bench", ...transfers, eager, handler }], BLOCKS)
  return settled(delays)
}

export const benchLatency = () =>
  withNode({ blocks: 0, perBlock: 1 }, async (node) => {
    const [{ push, trip }, eager, ordered] = [
      await ofViem(node),
      await ofListener(node, true),
      await ofListener(node, false),
    ]
    const [ms, bound] = [(value) => `${value.toFixed(2)} ms`, 1.2 * push + 1]
    console.log(
      `Push to handler: viem's watchEvent ${ms(push)}, eager ${ms(eager)} (aim: ${ms(bound)}), ordered ${ms(ordered)} (aim: ${ms(bound + trip)}, with a round trip of ${ms(trip)})`,
    )
  })

export const benchCalls = () =>
  withNode({ blocks: 0, perBlock: 10 }, async (node) => {
    const listeners = (count) =>
      Array.from({ length: count }, (_, at) => ({
        name: `l${at}`,
        ...transfers,
        address: at % 2 ? childAt(at) : TOKEN,
        handler: () => Effect.void,
      }))
    const [one, hundred] = [
      await following(node, listeners(1), { mine: 50, every: 100 }),
      await following(node, listeners(100), { mine: 50, every: 100 }),
    ]
    console.log(`Calls a block on one WebSocket: ${hundred.toFixed(2)} for 100 listeners, ${one.toFixed(2)} for one`)
  })
