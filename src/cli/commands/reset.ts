/** `chainwarden reset` */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Format from "../../internal/pipeline/format.js"
import { quote } from "../../internal/shared/options.js"
import * as Seen from "../../internal/sinks/missingLogs.js"
import { ConflictError, type Service, Store } from "../../Store.js"
import { badInput } from "../error.js"
import * as Recovery from "../output/recovery.js"
import { print } from "../output/stdout.js"
import { plan, type Request, type Stored } from "../reset.js"
import { onStore } from "../store.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body } from "../usage/spec.js"

const onConflict = { times: 100, while: (error: unknown) => error instanceof ConflictError }

const load = (store: Service, name: string) =>
  Effect.gen(function* () {
    const all = (yield* store.list(Format.PREFIX)).filter((record) => record.value !== Format.FORGOTTEN)
    const checkpoint = all.find((record) => record.name === Format.PREFIX + name)
    if (checkpoint === undefined) {
      const names = all.map((record) => record.name.slice(Format.PREFIX.length))
      return yield* badInput(
        `--name: the store has no checkpoint ${quote(name)}. It has: ${names.join(", ") || "none"}.`,
      )
    }
    const hasSeen = Option.isSome(yield* store.read(Seen.PREFIX + name))
    return {
      name,
      checkpoint,
      rows: yield* store.entries(Format.PREFIX + name),
      output: Option.getOrUndefined(yield* store.read(Recovery.PREFIX + name)),
      seen: hasSeen ? (yield* store.entries(Seen.PREFIX + name)).length : undefined,
      deadLetters: (yield* store.jobs.counts(`listener:${name}`)).dead,
    } satisfies Stored
  })

/**
 * Raises a checkpoint's version, so that the next commit of the listener that owns it fails. Without this, a listener that
 * commits faster than a reset is planned would win every race against the reset.
 */
const stopOwner = (store: Service, name: string) =>
  Effect.flatMap(store.read(name), (stored) =>
    Option.isSome(stored) ? store.commit({ name, ...stored.value }) : Effect.void,
  ).pipe(Effect.retry(onConflict))

/** Rewinds or forgets one checkpoint. */
export const reset: Body<typeof Catalog.reset> = (flags) => {
  const { name = "default", fromBlock, forget, dryRun } = flags
  if (forget === (fromBlock !== undefined)) return badInput("Give either --from-block N or --forget.")
  const request: Request =
    fromBlock === undefined ? { _tag: "Forget" } : { _tag: "Rewind", fromBlock, retract: !flags.noRetract }
  return Effect.gen(function* () {
    const store = yield* Store
    const { commits, deletions, notes } = yield* Either.mapLeft(plan(yield* load(store, name), request), (problem) =>
      badInput(`Cannot reset ${quote(name)}: ${problem}`),
    )
    if (dryRun) return yield* print(["Nothing was changed. Without --dry-run:", ...notes].join("\n"))
    yield* Effect.forEach(commits, (commit) => store.commit(commit)).pipe(
      Effect.tapErrorTag("ConflictError", () => stopOwner(store, Format.PREFIX + name)),
      Effect.zipRight(Effect.forEach(deletions, (record) => store.delete(record))),
      Effect.zipRight(print([...notes, "A process that runs it stops at its next write. Start it again."].join("\n"))),
      Effect.uninterruptible,
    )
  }).pipe(Effect.retry(onConflict), onStore(flags.db))
}
