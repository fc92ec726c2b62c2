/** Lines appended to a file. With a durable store, each ends up there exactly once. */
import { resolve } from "node:path"
import * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { quote } from "../../internal/shared/options.js"
import { retryOutage } from "../../internal/store/outage.js"
import { Store } from "../../Store.js"
import { CliError } from "../error.js"
import * as Appender from "./appender.js"
import type { Output } from "./lines.js"
import * as Recovery from "./recovery.js"

/** The time left to an earlier process, if it still lives, to make a write that it has announced. */
const LAST_WRITE_MILLIS = 1000

const MIXED = "another program wrote into the middle of a line. Mend that line, and give each program its own file."

/** Enough bytes for the start of a line, up to the end of its id. */
const ID_BYTES = 200

const READ_BYTES = 4 << 20

/**
 * Opens a file for the listener `name`. Nothing in it is touched before that listener's checkpoint is accepted. A write
 * fails if another program has taken the file or its lines away.
 */
export const open = (
  name: string,
  file: string,
  durable: boolean,
): Effect.Effect<Output, CliError, FileSystem.FileSystem | Store | Scope.Scope> =>
  Effect.gen(function* () {
    const [fs, store, path, record] = [
      yield* FileSystem.FileSystem,
      yield* Store,
      resolve(file),
      Recovery.PREFIX + name,
    ]
    const refuse = (problem: string, exitCode: 1 | 2 = 1): CliError =>
      new CliError({ message: `Cannot write to ${quote(file)}: ${problem}`, exitCode })
    const failing = <A>(
      effect: Effect.Effect<A, { readonly message: string; readonly description?: string | undefined }>,
    ): Effect.Effect<A, CliError> =>
      Effect.mapError(effect, (error) =>
        error instanceof CliError ? error : refuse(error.description ?? error.message),
      )
    const handle = yield* Effect.mapError(fs.open(path, { flag: durable ? "a+" : "a" }), (error) =>
      refuse(`${error.description ?? error.message}. Check its folder and its permissions.`, 2),
    )
    const isFile = (yield* failing(handle.stat)).type === "File"
    const reader = isFile && (durable ? handle : Option.getOrUndefined(yield* Effect.option(fs.open(path))))
    if (!reader) {
      return { commit: durable ? "external" : "staged", write: (bytes) => failing(handle.writeAll(bytes)) }
    }

    const out = Appender.make(fs, path, handle, reader)
    const damaged = (damage: Appender.Damage): CliError => refuse(Recovery.problemOf(damage, durable))
    const intact = Effect.flatMap(out.damage, (damage) => (damage ? damaged(damage) : Effect.void))
    const append = (bytes: Uint8Array) =>
      Effect.flatMap(out.append(bytes), (end) => Effect.zipRight(intact, end ? Effect.succeed(end) : refuse(MIXED)))
    yield* failing(out.accept)
    // A file that was moved after the last write still has every line.
    const verify = failing(
      Effect.flatMap(out.damage, (damage) => (damage && damage !== "moved" ? damaged(damage) : Effect.void)),
    )
    if (!durable) {
      const write = (bytes: Uint8Array) => failing(Effect.all([intact, out.nextLine, append(bytes)]))
      return { commit: "staged", write: (bytes) => Effect.uninterruptible(write(bytes)), verify }
    }

    let version = 0
    let announced = ""
    let committed: typeof Recovery.Committed.Type = { path, write: 0, length: 0 }
    /** Where the first write since the last checkpoint began. */
    let begun: Pick<typeof Recovery.Intent.Type, "from" | "before"> | undefined
    /** The end of the last whole batch since then, which the next checkpoint will cover. */
    let batchEnd: Appender.Place | undefined

    /** Stores what is about to be written, so that a restart can cut it. It fails if another process has taken over. */
    const announce = (value: string) =>
      retryOutage(store.commit({ name: record, version, value })).pipe(
        // An attempt that seemed to fail may have landed.
        Effect.catchTag("ConflictError", (conflict) =>
          Effect.filterOrFail(
            retryOutage(store.read(record)),
            Option.exists((stored) => stored.version === version + 1 && stored.value === value),
            () => conflict,
          ),
        ),
        Effect.andThen(() => {
          version++
          announced = value
        }),
      )

    const markAt = (at: number) => Effect.map(out.placeAt(at), ({ mark }) => mark.toString("base64"))

    const isOwnOutput = (from: number, to: number) =>
      Effect.gen(function* () {
        for (let [at, text] = [from, ""]; at < to; at += READ_BYTES) {
          const bytes = yield* out.read(at, Math.min(to, at + READ_BYTES))
          text = text.slice(text.lastIndexOf("\n") + 1) + bytes.toString("latin1")
          if (!Recovery.isOwnOutput(text)) return false
        }
        return true
      })

    const undo = (intent: typeof Recovery.Intent.Type, length: number) =>
      Effect.gen(function* () {
        const isSameFile = (yield* markAt(intent.from)) === intent.before
        if (intent.path !== path && (!isSameFile || intent.from === 0)) return
        if (isSameFile && length <= intent.to && (yield* isOwnOutput(intent.from, length))) {
          return yield* handle.truncate(intent.from)
        }
        return yield* refuse(
          `the last run was cut short, and something else has written to the file since. Move away what follows byte ${intent.from}, or name a new file.`,
        )
      })

    /** The id of the first event from a byte on. */
    const firstIdFrom = (from: number) =>
      Effect.gen(function* () {
        const at = yield* out.find(Recovery.LINE_START, from)
        return at === undefined ? undefined : Recovery.idOf(`${yield* out.read(at, at + ID_BYTES)}`)
      })

    /** The file has events from this byte on that the store knows nothing of. Unset once a write has followed them. */
    let unknownFrom: number | undefined

    const restore = (attachment: string | undefined) =>
      Effect.gen(function* () {
        const stored = Option.getOrUndefined(yield* retryOutage(store.read(record)))
        const value = stored?.value ?? JSON.stringify(Recovery.nothingYet(path))
        const intent = value ? yield* Schema.decode(Recovery.Intent)(value) : undefined
        const last = attachment === undefined ? undefined : yield* Schema.decode(Recovery.Committed)(attachment)
        // Taking the record over stops an earlier process before its next write.
        version = stored?.version ?? 0
        yield* announce(value)
        if ((yield* out.size) < (Recovery.unfinished(last, intent)?.to ?? 0)) {
          yield* Effect.sleep(LAST_WRITE_MILLIS)
        }
        const length = yield* out.size
        const recovery = Recovery.recover(last, intent, { path, size: length, mark: yield* markAt(last?.length ?? 0) })
        if (recovery._tag === "Refuse") return yield* refuse(recovery.problem)
        if (recovery._tag === "Undo") yield* undo(recovery.intent, length)
        if (intent?.write !== 0) yield* announce("")

        const end = yield* out.accept
        const known = Recovery.knownLength(last, intent, path) ?? end.at
        const unknownId = yield* firstIdFrom(known)
        unknownFrom = unknownId === undefined ? undefined : known
        const covered = unknownFrom ?? end.at
        const avoid = unknownId ?? (last?.path === path ? last.avoid : undefined)
        committed = { path, write: last?.write ?? 0, length: covered, mark: yield* markAt(covered), avoid }
        begun = batchEnd = undefined
        if (unknownId === undefined) return
        yield* Effect.logWarning(
          `${quote(file)} has events from byte ${known} on that the store has no record of for "${name}". If the store was lost, restore it, or name a new file and the first block that it should have.`,
        )
      })

    /** Two runs over the same events overlap only if the first event of one is among those of the other. */
    const refuseRepeats = (bytes: Uint8Array) =>
      Effect.gen(function* () {
        if (committed.avoid === undefined) return
        const text = Buffer.from(bytes).toString()
        if (Recovery.isRetraction(text)) return
        const first = unknownFrom !== undefined && (yield* out.find(`"${Recovery.idOf(text)}"`, unknownFrom))
        if (typeof first === "number" || text.includes(`"${committed.avoid}"`)) yield* refuse(Recovery.REPEATS)
      })

    const write = (bytes: Uint8Array, hasMore = false) =>
      Effect.gen(function* () {
        // A process that takes over may cut the file. The store then refuses, and its error is the one to give.
        yield* Effect.tapError(intact, () => announce(announced))
        yield* refuseRepeats(bytes)
        const { at: from, mark } = yield* out.nextLine
        const start = begun ?? { from, before: mark.toString("base64") }
        const to = from + bytes.length
        yield* announce(
          JSON.stringify({ path, write: committed.write + 1, from: start.from, to, before: start.before }),
        )
        const takeBack = Effect.gen(function* () {
          const added = yield* out.read(from, yield* out.size)
          if (added.length === 0 || !added.equals(bytes.subarray(0, added.length))) return
          yield* handle.truncate(from)
        })
        const written = Effect.zipLeft(append(bytes), hasMore ? Effect.void : handle.sync)
        const end = yield* Effect.tapError(written, () => Effect.ignore(takeBack))
        begun = start
        if (!hasMore) batchEnd = end
        unknownFrom = undefined
      })

    const current = (): string => {
      if (batchEnd !== undefined) {
        committed = {
          ...committed,
          write: committed.write + 1,
          length: batchEnd.at,
          mark: batchEnd.mark.toString("base64"),
        }
      }
      begun = batchEnd = undefined
      return JSON.stringify(committed)
    }

    return {
      commit: "staged",
      write: (bytes, hasMore) => Effect.uninterruptible(failing(write(bytes, hasMore))),
      verify,
      state: { restore: (stored) => failing(restore(stored)), current },
    }
  })
