/** `chainwarden tail`, and what `replay` shares with it: one listener, whose events become lines. */

import type { FileSystem } from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Settings from "../../internal/listener/options.js"
import * as Supervision from "../../Supervision.js"
import * as File from "../output/file.js"
import { verifyAtEnd } from "../output/lines.js"
import * as Stdout from "../output/stdout.js"
import { deliver, type Running } from "../run/job.js"
import { chainOf, filterOf, listed, serve } from "../setup.js"
import { storeAt } from "../store.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body, Input } from "../usage/spec.js"

/** Starts the listener or replay that the flags describe, and runs it until `watch` ends. */
export const read = (
  kind: "listener" | "replayer",
  flags: Input<typeof Catalog.tail>,
  range: Pick<Settings.Input, "fromBlock" | "toBlock" | "chunkSize" | "chunkSleep" | "giveUpAfter">,
  watch: (running: Running) => Effect.Effect<void, unknown>,
): Effect.Effect<void, unknown, FileSystem> =>
  Effect.gen(function* () {
    const { name = "default", out, finalityMargin, crosscheck, eager, checksum } = flags
    const durable = flags.db !== undefined
    const include = listed(flags.include) as Settings.Input["include"]
    const input = { ...(yield* filterOf(flags)), ...range, name, finalityMargin, crosscheck, eager, checksum, include }
    // Checked before anything is opened, so that a mistake leaves no file behind.
    yield* Settings.check(kind, input)
    const reading = Effect.gen(function* () {
      yield* serve(flags)
      const output = out === undefined ? Stdout.open(durable) : yield* File.open(name, out, durable)
      yield* verifyAtEnd(output)
      const running = yield* deliver({ kind, name, input }, output)
      yield* Effect.forkScoped(Effect.ignore(Supervision.join))
      yield* watch(running)
    })
    const services = Layer.provideMerge(storeAt(flags.db), Layer.provideMerge(chainOf(flags), Supervision.layer()))
    yield* Effect.provide(Effect.scoped(reading), services)
  }).pipe(Stdout.untilClosed)

/** Follows events until it is stopped. */
export const tail: Body<typeof Catalog.tail> = (flags) =>
  read("listener", flags, { fromBlock: flags.fromBlock ?? "latest" }, ({ outcome }) => outcome)
