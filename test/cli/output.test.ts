import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { expect, it } from "@effect/vitest"
import { ChainEvent, MemoryStore, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Either, Layer, Queue } from "effect"
import * as File from "../../src/cli/output/file.js"
import { type Output, sink } from "../../src/cli/output/lines.js"
import * as Listener from "../../src/internal/listener/start.js"
import { abi, address, paid, quiet } from "../status/support.js"
import { linesOf } from "../support/cli.js"

it.scopedLive("a write that a stop interrupts does not count, so the file has each event once", () =>
  Effect.gen(function* () {
    const folder = mkdtempSync(join(tmpdir(), "chainwarden-output-"))
    yield* Effect.addFinalizer(() => Effect.sync(() => rmSync(folder, { recursive: true })))
    const [path, chain, written] = [join(folder, "out"), yield* TestChain.make(), yield* Effect.makeLatch()]
    for (const amount of [1n, 2n]) yield* Effect.zipRight(chain.emit(paid(amount)), chain.mine())
    const amounts = () => linesOf(readFileSync(path, "utf8")).map(({ args }) => args.amount)

    const replay = (afterWrite: Effect.Effect<void>, until: (handle) => Effect.Effect<unknown, unknown>) =>
      Effect.gen(function* () {
        const file = yield* File.open("out", path, true)
        const output: Output = { ...file, write: (...piece) => Effect.zipRight(file.write(...piece), afterWrite) }
        const handle = yield* Listener.start({
          kind: "replayer",
          input: { name: "out", address, abi, fromBlock: 0, toBlock: 2 },
          sink: () => Either.right({ ...sink("out", output), graceMillis: 0 }),
          fatalTo: "caller",
        })
        yield* until(handle)
      }).pipe(Effect.scoped, Effect.provide(Layer.provideMerge(TestChain.layer(chain), Supervision.layer())))

    yield* replay(Effect.zipRight(written.open, Effect.never), () => written.await)
    expect(amounts()).toContain("1")
    yield* replay(Effect.void, (handle) => handle.await)
    expect(amounts()).toEqual(["1", "2"])
  }).pipe(Effect.provide([MemoryStore.layer, NodeFileSystem.layer]), quiet),
)

it.scopedLive("a reorg's retractions are one write, newest first", () =>
  Effect.gen(function* () {
    const chain = yield* TestChain.make()
    const writes = yield* Queue.unbounded<string>()
    const output: Output = { commit: "staged", write: (bytes) => writes.offer(Buffer.from(bytes).toString()) }
    const amounts = Array.from({ length: 50 }, (_, at) => BigInt(at))
    for (const amount of amounts) yield* chain.emit(paid(amount))
    yield* chain.mine()
    yield* Effect.gen(function* () {
      const input = { name: "out", address, abi, fromBlock: 0 }
      yield* Listener.start({
        kind: "listener",
        input,
        sink: () => Either.right(sink("out", output)),
        fatalTo: "caller",
      })
      expect(linesOf(yield* writes.take)).toHaveLength(50)
      yield* chain.reorg(1)
      expect(linesOf(yield* writes.take).map(({ args, removed }) => [BigInt(args.amount), removed])).toEqual(
        amounts.toReversed().map((amount) => [amount, true]),
      )
    }).pipe(Effect.scoped, Effect.provide(Layer.provideMerge(TestChain.layer(chain), Supervision.layer())))
  }).pipe(Effect.provide(MemoryStore.layer), quiet),
)

it.effect("a batch of long lines is written in pieces, and each receipt becomes JSON once", () =>
  Effect.gen(function* () {
    let reads = 0
    const eventsOf = (transactionHash: string): Array<any> => {
      const receipt = {
        get logs() {
          reads++
          return [transactionHash.repeat(50_000)]
        },
      }
      const common = { chainId: 1, blockNumber: 1n, topics: [], transactionHash, receipt }
      return Array.from({ length: 50 }, (_, logIndex) => ({ ...common, id: `0x${logIndex}`, logIndex }))
    }
    const events = [...eventsOf("0xaa"), ...eventsOf("0xbb")]
    const pieces: Array<{ text: string; hasMore: boolean }> = []
    const write: Output["write"] = (bytes, hasMore = false) =>
      Effect.sync(() => pieces.push({ text: Buffer.from(bytes).toString(), hasMore }))
    yield* sink("out", { commit: "staged", write }).handle(events, undefined as never)

    expect(reads).toBe(2)
    expect(pieces.map(({ hasMore }) => hasMore)).toEqual([true, true, true, true, false])
    for (const { text } of pieces) expect(text.length).toBeLessThan(4_500_000)
    const expected = events.map((event) => ChainEvent.toJsonLine(event)).join("")
    expect(pieces.map(({ text }) => text).join("") === expected).toBe(true)
  }),
)
