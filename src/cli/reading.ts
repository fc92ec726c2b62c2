/** The bodies of `tail` and `replay`: one sync, whose events become lines. */
import type * as FileSystem from "@effect/platform/FileSystem"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Extra } from "../internal/chain/extras.js"
import * as Engine from "../internal/sync/engine.js"
import { progressOf } from "../internal/sync/progress.js"
import * as Settings from "../internal/sync/settings.js"
import * as Replayer from "../Replayer.js"
import * as Supervision from "../Supervision.js"
import type * as Flags from "./flags.js"
import { consumerOf } from "./output/consumer.js"
import * as File from "./output/file.js"
import * as Stdout from "./output/stdout.js"
import * as Progress from "./progress.js"
import { chainOf, filterOf, listed } from "./source.js"
import { storeAt } from "./store.js"
import { say } from "./terminal.js"

type Reading = Flags.Values<typeof Flags.reading>
type Run = Effect.Effect<void, unknown, FileSystem.FileSystem>

const GIVE_UP_MILLIS = 30_000
const INTERRUPTED = 130

const read = (
  flags: Reading,
  kind: "listener" | "replayer",
  range: Pick<Settings.Input, "fromBlock" | "toBlock" | "chunkSize" | "chunkSleep" | "giveUpAfter">,
  watch: (handle: Engine.Handle) => Effect.Effect<unknown, unknown, Scope.Scope>,
): Run =>
  Effect.gen(function* () {
    const { name = "default", out, finalityMargin, crosscheck, eager, checksum } = flags
    const durable = flags.db !== undefined
    const include = listed(flags.include) as ReadonlyArray<Extra>
    const input = { ...(yield* filterOf(flags)), ...range, name, finalityMargin, crosscheck, eager, checksum, include }
    // Checked before anything is opened, so that a mistake leaves no file behind.
    yield* Settings.check(kind, input)
    const reading = Effect.gen(function* () {
      const output = out === undefined ? Stdout.open(durable) : yield* File.open(name, out, durable)
      const consumer = () => Either.right(consumerOf(name, output))
      yield* Effect.forkScoped(Effect.ignore(Supervision.join))
      yield* watch(yield* Engine.start({ kind, input, consumer, fatalTo: "caller" }))
    })
    const services = Layer.provideMerge(storeAt(flags.db), Layer.provideMerge(chainOf(flags), Supervision.layer()))
    yield* Effect.provide(Effect.scoped(reading), services)
  }).pipe(
    Effect.catchIf(
      (error) => error instanceof Error && error.cause instanceof Stdout.PipeClosed,
      () => Effect.void,
    ),
  )

/** Follows events until it is stopped. */
export const tail = (flags: Reading): Run =>
  read(flags, "listener", { fromBlock: flags.fromBlock ?? "latest" }, (handle) => handle.await)

/** Reads a range, with progress and a summary on stderr. */
export const replay = (flags: Flags.Values<typeof Flags.replaying>): Run => {
  const { fromBlock = Replayer.defaults.fromBlock, toBlock = Replayer.defaults.toBlock, chunkSize, chunkSleep } = flags
  const range = { fromBlock, toBlock, chunkSize, chunkSleep, giveUpAfter: flags.giveUpAfter ?? GIVE_UP_MILLIS }
  const watch = (handle: Engine.Handle) =>
    Effect.gen(function* () {
      const startedAt = yield* Clock.currentTimeMillis
      yield* Effect.forkScoped(Progress.show(progressOf(handle), flags.out === undefined && process.stdout.isTTY))
      const { delivered, undecodable, resumedAt = 0n, toBlock: last = 0n } = yield* handle.await
      const seconds = ((yield* Clock.currentTimeMillis) - startedAt) / 1000
      const { grouped } = Progress
      const undecoded = undecodable === 0 ? "" : `, ${grouped(undecodable)} of them undecodable,`
      say(
        resumedAt >= last
          ? `Nothing to do: the checkpoint is at block ${grouped(resumedAt)}.`
          : `Wrote ${grouped(delivered)} events${undecoded} from blocks ${grouped(resumedAt + 1n)} to ${grouped(last)} in ${seconds.toFixed(1)} s.`,
      )
    })
  // A replay that a signal stops is not complete, and a script must be able to tell.
  const unfinished = Effect.sync(() => {
    process.exitCode = INTERRUPTED
  })
  return Effect.onInterrupt(read(flags, "replayer", range, watch), () => unfinished)
}
