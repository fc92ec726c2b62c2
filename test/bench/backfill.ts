/** Reading history: beside a viem loop and the floor, with a factory, and behind a handler that sleeps. */
import { Listener, Replayer, RootChainCoordinator } from "chainwarden"
import { Effect } from "effect"
import { createPublicClient, http, parseAbiItem } from "viem"
import { onChain, withNode } from "./harness.js"
import { abi, FACTORY, grouped, median, TOKEN, TRANSFER, timed } from "./shared.js"

const transfers = { address: TOKEN, abi, events: ["Transfer"], fromBlock: 1 } as const
const courses = {
  "a local node": { blocks: 4000, perBlock: 50, step: 200 },
  "a hosted node (100 ms, 500 blocks a query)": { blocks: 30_000, perBlock: 2, step: 500, latency: 100, maxRange: 500 },
}

/** Each gives the number of logs that it read. The two baselines are told the widest range that the node takes. */
const runners = {
  floor: async (url, ranges) => {
    let count = 0
    const worker = async () => {
      for (let range = ranges.shift(); range; range = ranges.shift()) {
        const [fromBlock, toBlock] = range.map((n) => `0x${n.toString(16)}`)
        const body = JSON.stringify({
          id: 1,
          method: "eth_getLogs",
          params: [{ topics: [TRANSFER], fromBlock, toBlock }],
        })
        const { result } = await (await fetch(url, { method: "POST", body })).json()
        count += result.length
      }
    }
    await Promise.all(Array.from({ length: 8 }, worker))
    return count
  },
  viem: async (url, ranges) => {
    const [client, event] = [createPublicClient({ transport: http(url) }), parseAbiItem(abi[0])]
    let count = 0
    for (const [from, to] of ranges)
      count += (await client.getLogs({ address: TOKEN, event, fromBlock: BigInt(from), toBlock: BigInt(to) })).length
    return count
  },
  chainwarden: async (url, ranges) =>
    (
      await onChain(
        url,
        Replayer.run({ name: "bench", ...transfers, toBlock: ranges.at(-1)[1], handler: () => Effect.void }),
      )
    ).delivered,
}

export const benchBackfill = async () => {
  for (const [name, course] of Object.entries(courses)) {
    const events = course.blocks * course.perBlock
    const seconds = { floor: [], viem: [], chainwarden: [] }
    await withNode(course, async (node) => {
      for (let round = 0; round < 3; round++) {
        for (const [runner, run] of Object.entries(runners)) {
          const ranges = Array.from({ length: course.blocks / course.step }, (_, at) => [
            at * course.step + 1,
            (at + 1) * course.step,
          ])
          seconds[runner].push(
            await timed(async () => {
              if ((await run(node.http, ranges)) !== events) throw new Error(`${runner} read the wrong number of logs`)
            }),
          )
        }
      }
    })
    const [floor, viem, ours] = Object.values(seconds).map(median)
    console.log(
      `Backfill from ${name}: ${grouped(events / ours)} events/s, ${(viem / ours).toFixed(1)} x viem, ${(floor / ours).toFixed(2)} x fetching and parsing alone`,
    )
  }
}

export const benchMemory = () =>
  withNode({ blocks: 10_000, perBlock: 50 }, async (node) => {
    const heaps = []
    let count = 0
    const handler = () => (++count % 500 === 0 ? Effect.sleep("20 millis") : Effect.void)
    const sampler = setInterval(() => {
      globalThis.gc()
      heaps.push(Math.round(process.memoryUsage().heapUsed / 1e6))
    }, 2000)
    await onChain(node.http, Replayer.run({ ...transfers, toBlock: 10_000, handler }))
    clearInterval(sampler)
    console.log(`Heap behind a handler that sleeps, every 2 s over ${grouped(count)} events: ${heaps.join(", ")} MB`)
  })

export const benchFactory = () =>
  withNode({ blocks: 2000, perBlock: 50, children: 50_000 }, async (node) => {
    const delays = []
    const handler = ({ args, blockNumber }) =>
      Effect.sync(() => delays.push(blockNumber > 2000n ? Number(process.hrtime.bigint() - args.value) / 1e6 : 0))
    const factory = { address: FACTORY, abi, event: "Created", argument: "child" }
    const program = Effect.gen(function* () {
      const start = performance.now()
      const listener = yield* Listener.start({
        name: "bench",
        abi,
        events: ["Transfer"],
        factory,
        fromBlock: 1,
        handler,
      })
      yield* RootChainCoordinator.awaitHeight("bench", 2300)
      const [rate, history] = [delays.length / ((performance.now() - start) / 1000), delays.length]
      const before = yield* Effect.promise(() => node.order({}))
      const after = yield* Effect.promise(() => node.order({ mine: 200, every: 20 }))
      yield* RootChainCoordinator.awaitHeight("bench", after.head)
      console.log(
        `A factory of ${grouped((yield* listener.status).followed)} addresses: ${grouped(history)} events of history at ${grouped(rate)} a second; ` +
          `then, at 50 blocks a second, ${median(delays.slice(history)).toFixed(1)} ms behind with ${((after.calls - before.calls) / 200).toFixed(2)} calls a block`,
      )
    })
    await onChain(node.ws, program)
  })
