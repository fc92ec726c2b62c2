import { describe, expect, it } from "@effect/vitest"
import { Listener, Task } from "chainwarden"
import * as Signal from "chainwarden/Signal"
import { Effect, FastCheck } from "effect"
import { multiplesIn } from "../../src/internal/sources/blocks.js"
import { abi, address, ask, boot, checkpointAt, eventually, onChain } from "./support.js"

const setup = (options: Partial<Signal.BlockOptions> = {}) => {
  const log: Array<number> = []
  const hashes = new Map<bigint, string>()
  const task = Task.make({
    name: "t",
    handler: (block: Signal.Block) =>
      Effect.sync(() => [log.push(Number(block.number)), hashes.set(block.number, block.hash)]),
    onRetract: (block) => Effect.sync(() => log.push(-Number(block.number))),
  })
  const layers = [Task.layer(task), Signal.blocks({ name: "blocks", tasks: [task], ...options })]
  return { log, hashes, layers, sees: (...all: Array<number>) => eventually(() => void expect(log).toEqual(all)) }
}
const range = (from: number, to: number) => Array.from({ length: to - from + 1 }, (_, at) => from + at)

describe("a block signal", () => {
  it("covers each multiple exactly once, however the ranges fall", () => {
    const small = (min: number, max: number) => FastCheck.integer({ min, max })
    FastCheck.assert(
      FastCheck.property(small(-1, 50), small(1, 200), small(1, 20), small(1, 50), (start, span, every, most) => {
        const seen: Array<number> = []
        for (let height = start; height < start + span; ) {
          const to = Math.min(start + span, height + most)
          seen.push(...multiplesIn({ from: height + 1, to }, every))
          height = to
        }
        expect(seen).toEqual(range(start + 1, start + span).filter((n) => n % every === 0))
      }),
      { seed: 1 },
    )
  })

  it.live("can begin some blocks before the head", () =>
    onChain(function* (chain) {
      const { layers, sees } = setup({ fromBlock: { beforeHead: 2 } })
      yield* chain.mine(5)
      yield* boot(chain, layers)
      yield* sees(3, 4, 5)
    }),
  )

  it.live("begins at the head, and skips no block over a long stop", () =>
    onChain(function* (chain) {
      const { layers, sees } = setup()
      yield* chain.mine(3)
      const first = yield* boot(chain, layers)
      yield* sees(3)
      yield* first.stop
      yield* chain.mine(400)
      yield* boot(chain, layers)
      yield* sees(...range(3, 403))
    }),
  )

  it.live("gives every Nth block once it is as deep as the margin", () =>
    onChain(function* (chain) {
      const { layers, sees } = setup({ every: 5, finalityMargin: 3, fromBlock: 1 })
      yield* chain.mine(17)
      yield* boot(chain, layers)
      yield* checkpointAt("blocks", 14)
      yield* sees(5, 10)
      yield* chain.mine()
      yield* sees(5, 10, 15)
    }),
  )

  it.live.each(["running", "stopped"])("retracts orphans, newest first, of a reorg while it is %s", (when) =>
    onChain(function* (chain) {
      const { layers, sees, hashes } = setup({ every: 2, fromBlock: 1 })
      yield* chain.mine(7)
      const first = yield* boot(chain, layers)
      yield* sees(2, 4, 6)
      if (when === "stopped") yield* first.stop
      const head = yield* chain.reorg(4)
      if (when === "stopped") yield* boot(chain, layers)
      yield* sees(2, 4, 6, -6, -4, 4, 6, 8)
      expect(hashes.get(8n)).toBe(head.hash)
    }),
  )

  it.live("takes a node that is behind its checkpoint for a laggard, not for a reorg", () =>
    onChain(function* (chain) {
      const { layers, sees } = setup({ fromBlock: 1 })
      yield* chain.mine(4)
      const first = yield* boot(chain, layers)
      yield* sees(1, 2, 3, 4)
      yield* first.stop
      const node = yield* chain.node()
      yield* node.lag(2)
      const before = (yield* node.calls).eth_getBlockByNumber
      yield* boot(chain, layers)
      yield* eventually(() =>
        Effect.map(node.calls, (calls: any) => expect(calls.eth_getBlockByNumber).toBeGreaterThan(before + 1)),
      )
      yield* node.lag(0)
      yield* chain.mine()
      yield* sees(1, 2, 3, 4, 5)
    }),
  )

  it.live("stops on a reorg below its journal", () =>
    onChain(function* (chain) {
      const { layers } = setup({ fromBlock: 1 })
      yield* chain.mine(100)
      const first = yield* boot(chain, layers, { reorgWindow: 64 })
      yield* checkpointAt("blocks", 100)
      yield* first.stop
      yield* chain.reorg(90)
      const error = yield* Effect.flip((yield* boot(chain, layers, { reorgWindow: 64 })).join)
      expect(error.message).toContain("no longer on the chain")
    }),
  )

  it.live("retries a gate that fails, and gives no job for a vetoed block", () =>
    onChain(function* (chain) {
      const asked: Array<bigint> = []
      const gate = ({ number }: Signal.Block) =>
        asked.push(number) === 2 ? Effect.fail("down") : Effect.succeed(number !== 3n)
      const { layers, sees } = setup({ fromBlock: 1, gate, backoff: { min: 1 } })
      yield* chain.mine(4)
      yield* boot(chain, layers)
      yield* sees(1, 2, 4)
      expect(asked).toEqual([1n, 2n, 2n, 3n, 4n])
    }),
  )

  it.live("waits for a listener", () =>
    onChain(function* (chain) {
      const { layers, sees } = setup({ fromBlock: 1, waitsFor: ["slow"] })
      yield* ask(chain, 1)
      yield* chain.mine(5)
      yield* boot(chain, [...layers, Listener.layer({ name: "slow", address, abi, fromBlock: 0, finalityMargin: 4 })])
      yield* checkpointAt("blocks", 2)
      yield* sees(1, 2)
    }),
  )

  it.live("retracts at once, also while a listener that waits for it cannot", () =>
    onChain(function* (chain) {
      const { layers, log } = setup({ fromBlock: 1 })
      const stuck = {
        name: "stuck",
        address,
        abi,
        fromBlock: 0,
        waitsFor: ["blocks"],
        onRetract: () => Effect.fail("no"),
      }
      yield* ask(chain, 1)
      yield* chain.mine(1)
      yield* boot(chain, [...layers, Listener.layer(stuck)])
      yield* checkpointAt("stuck", 2)
      yield* eventually(() => void expect(log).toEqual([1, 2]))
      yield* chain.reorg(2)
      yield* chain.mine(3)
      yield* eventually(() => void expect(log).toEqual(expect.arrayContaining([-1, -2])))
    }),
  )

  it.live.each([{ every: 0 }, { fromBlock: -1 }, { name: "a b" }, { finalityMargin: "soon" }, { toBlock: 5 }])(
    "refuses %o",
    (options) =>
      onChain(function* (chain) {
        const error = yield* Effect.flip(boot(chain, setup(options as any).layers))
        expect(error).toMatchObject({ _tag: "OptionError", option: Object.keys(options)[0] })
      }),
  )
})
