import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { expect, it } from "@effect/vitest"
import { MemoryStore, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Either, Layer } from "effect"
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
        const output: Output = { ...file, write: (bytes) => Effect.zipRight(file.write(bytes), afterWrite) }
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
