/** Lines appended to a file. With a durable store, each ends up there exactly once. */
import { resolve } from "node:path"
import * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { quote } from "../../internal/options.js"
import { Store } from "../../internal/store/service.js"
import { patiently } from "../../internal/sync/patience.js"
import { CliError } from "../error.js"
import type { Output } from "./consumer.js"
import * as Recovery from "./recovery.js"

const MARK_BYTES = 256

/** The time left to an earlier process, if it still lives, to make a write that it has announced. */
const LAST_WRITE_MILLIS = 1000

/** Opens a file for the listener `name`. Nothing in it is touched before that listener's checkpoint is accepted. */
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
    const stat = yield* failing(handle.stat)
    if (!durable || stat.type !== "File") {
      return { effects: durable ? "external" : "staged", write: (bytes) => failing(handle.writeAll(bytes)) }
    }

    const size = Effect.map(handle.stat, (info) => Number(info.size))
    const read = (from: number, to: number) =>
      Effect.zipRight(handle.seek(from, "start"), handle.readAlloc(to - from)).pipe(
        Effect.map((bytes) => Buffer.from(Option.getOrElse(bytes, () => []))),
      )
    const markBefore = (at: number) => read(Math.max(0, at - MARK_BYTES), at)

    let version = 0
    let committed: typeof Recovery.Committed.Type = { path, write: 0, length: 0 }
    /** The write that the next checkpoint will cover. */
    let pending: typeof Recovery.Intent.Type | undefined

    const announce = (value: string) =>
      Effect.map(patiently(store.commit({ name: record, version, value })), () => version++).pipe(
        // An attempt that seemed to fail may have landed.
        Effect.catchTag("ConflictError", (conflict) =>
          patiently(store.read(record)).pipe(
            Effect.filterOrFail(
              Option.exists((stored) => stored.version === version + 1 && stored.value === value),
              () => conflict,
            ),
            Effect.map(() => version++),
          ),
        ),
      )

    const undo = (intent: typeof Recovery.Intent.Type, length: number) =>
      Effect.gen(function* () {
        const isSameFile = (yield* markBefore(intent.from)).toString("base64") === intent.before
        if (intent.path !== path && (!isSameFile || intent.from === 0)) return
        if (isSameFile && length <= intent.to && Recovery.isOwnOutput((yield* read(intent.from, length)).toString())) {
          return yield* handle.truncate(intent.from)
        }
        return yield* refuse(
          `the last run was cut short, and something else has written to the file since. Move away what follows byte ${intent.from}, or name a new file.`,
        )
      })

    const restore = (attachment: string | undefined) =>
      Effect.gen(function* () {
        const stored = Option.getOrUndefined(yield* patiently(store.read(record)))
        const intent = stored?.value ? yield* Schema.decode(Recovery.Intent)(stored.value) : undefined
        const last = attachment === undefined ? undefined : yield* Schema.decode(Recovery.Committed)(attachment)
        // Taking the record over stops an earlier process before its next write.
        version = stored?.version ?? 0
        yield* announce(stored?.value ?? "")
        if (intent !== undefined && intent.write > (last?.write ?? 0) && (yield* size) < intent.to) {
          yield* Effect.sleep(LAST_WRITE_MILLIS)
        }
        const length = yield* size
        const recovery = Recovery.recover(last, intent, { path, size: length })
        if (recovery._tag === "Refuse") return yield* refuse(recovery.problem)
        if (recovery._tag === "Undo") yield* undo(recovery.intent, length)
        yield* announce("")
        committed = { path, write: last?.write ?? 0, length: yield* size }
        pending = undefined
      })

    /** How the file ended after the last write, so that it need not be read back unless someone else has written. */
    let end = { at: -1, mark: Buffer.alloc(0) }
    const append = (bytes: Uint8Array) =>
      Effect.map(handle.writeAll(bytes), () => {
        end = {
          at: end.at + bytes.length,
          mark: Buffer.concat([end.mark, bytes.subarray(-MARK_BYTES)]).subarray(-MARK_BYTES),
        }
      })

    const write = (bytes: Uint8Array) =>
      Effect.gen(function* () {
        let from = yield* size
        if (from !== end.at) {
          end = { at: from, mark: yield* markBefore(from) }
          // What someone else left without a line break must not run into the first event.
          if (from > 0 && end.mark.at(-1) !== 10) yield* append(Buffer.from("\n"))
          from = end.at
        }
        const before = pending?.before ?? end.mark.toString("base64")
        const intent = {
          path,
          write: committed.write + 1,
          from: pending?.from ?? from,
          to: from + bytes.length,
          before,
        }
        yield* announce(JSON.stringify(intent))
        const written = Effect.zipRight(append(bytes), handle.sync)
        yield* Effect.tapError(written, () => Effect.ignore(handle.truncate(from)))
        pending = intent
      })

    const current = (): string => {
      if (pending !== undefined) committed = { path, write: pending.write, length: pending.to }
      pending = undefined
      return JSON.stringify(committed)
    }

    return {
      effects: "staged",
      write: (bytes) => Effect.uninterruptible(failing(write(bytes))),
      attachment: { restore: (stored) => failing(restore(stored)), current },
    }
  })
