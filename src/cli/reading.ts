/** What `tail` and `replay` share: one sync, whose events become lines. */
import type * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Extra } from "../internal/chain/extras.js"
import * as Settings from "../internal/listener/options.js"
import * as Listener from "../internal/listener/start.js"
import type { Handle } from "../internal/listener/status.js"
import * as Supervision from "../Supervision.js"
import * as File from "./output/file.js"
import { sink, verifyAtEnd } from "./output/lines.js"
import * as Stdout from "./output/stdout.js"
import { serve } from "./serve.js"
import { chainOf, filterOf, listed } from "./source.js"
import { storeAt } from "./store.js"
import type * as Catalog from "./usage/catalog.js"
import type { Input } from "./usage/spec.js"

/** How one command's sync differs from the other's. */
export interface Reading {
  readonly kind: "listener" | "replayer"
  readonly range: Pick<Settings.Input, "fromBlock" | "toBlock" | "chunkSize" | "chunkSleep" | "giveUpAfter">
  readonly onOmission?: Listener.Launch["onOmission"]
  /** The sync runs until this ends. */
  readonly watch: (handle: Handle) => Effect.Effect<void, unknown, Scope.Scope>
}

/** Runs the sync that the flags describe. */
export const read = (
  flags: Input<typeof Catalog.tail>,
  { kind, range, onOmission, watch }: Reading,
): Effect.Effect<void, unknown, FileSystem.FileSystem> =>
  Effect.gen(function* () {
    const { name = "default", out, finalityMargin, crosscheck, eager, checksum } = flags
    const durable = flags.db !== undefined
    const include = listed(flags.include) as ReadonlyArray<Extra>
    const input = { ...(yield* filterOf(flags)), ...range, name, finalityMargin, crosscheck, eager, checksum, include }
    // Checked before anything is opened, so that a mistake leaves no file behind.
    yield* Settings.check(kind, input)
    const reading = Effect.gen(function* () {
      yield* serve(flags)
      const output = out === undefined ? Stdout.open(durable) : yield* File.open(name, out, durable)
      yield* verifyAtEnd(output)
      const handle = yield* Listener.start({
        kind,
        input,
        sink: () => Either.right(sink(name, output)),
        onOmission,
        fatalTo: "caller",
      })
      yield* Effect.forkScoped(Effect.ignore(Supervision.join))
      yield* watch(handle)
    })
    const services = Layer.provideMerge(storeAt(flags.db), Layer.provideMerge(chainOf(flags), Supervision.layer()))
    yield* Effect.provide(Effect.scoped(reading), services)
  }).pipe(Stdout.untilClosed)
