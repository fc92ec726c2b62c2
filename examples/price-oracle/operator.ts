/** Starts service.ts as a child process, shows what it prints, and kills it. */
import { fileURLToPath } from "node:url"
import { Command, FileSystem, Path } from "@effect/platform"
import { Task } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Console, Effect, Layer, Stream } from "effect"
import { Network, reporter } from "./network.js"

const program = fileURLToPath(new URL("service.ts", import.meta.url))

/** Runs the oracle on one database, which outlives its processes. */
export class Operator extends Effect.Service<Operator>()("price-oracle/Operator", {
  scoped: Effect.gen(function* () {
    const { ws, oracle, feeds } = yield* Network
    const folder = yield* (yield* FileSystem.FileSystem).makeTempDirectoryScoped({ prefix: "price-oracle-" })
    const filename = (yield* Path.Path).join(folder, "oracle.db")
    const store = yield* Layer.build(SqliteStore.layer({ filename }))
    const command = Command.make(process.execPath, "--import", "tsx", program).pipe(
      Command.env({
        RPC_URL: ws,
        DATABASE: filename,
        PRIVATE_KEY: reporter.privateKey,
        ORACLE: oracle,
        MAIN_FEED: feeds.main,
        PIVOT_FEED: feeds.pivot,
        FALLBACK_FEED: feeds.fallback,
      }),
      Command.stderr("inherit"),
    )
    return {
      /** Starts the oracle, and gives the Effect that sends it SIGKILL. */
      start: Effect.gen(function* () {
        const child = yield* Command.start(command)
        const lines = Stream.splitLines(Stream.decodeText(child.stdout))
        yield* Effect.forkScoped(Stream.runForEach(lines, (line) => Console.log(`    oracle | ${line}`)))
        return child.kill("SIGKILL")
      }),
      jobs: Effect.provide(Task.counts("answer"), store),
      job: (id: bigint) => Effect.provide(Task.get("answer", `${id}`), store),
    }
  }),
}) {}
