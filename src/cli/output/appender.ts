/** Appends to an open file, and notices when another program has taken the file, or lines of it, away. */
import type { PlatformError } from "@effect/platform/Error"
import type * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import * as Option from "effect/Option"

const MARK_BYTES = 256
const CHUNK_BYTES = 1 << 20
const NEWLINE = 10

/** A place in a file. The `mark` is the bytes just before it, by which it is known again. */
export interface Place {
  readonly at: number
  readonly mark: Buffer
}

/** What another program has done to the file. */
export type Damage = "moved" | "deleted" | "replaced" | "truncated" | "overwritten"

type Io<A> = Effect.Effect<A, PlatformError>

/** A regular file that is open for appending. */
export interface Appender {
  readonly size: Io<number>
  readonly read: (from: number, to: number) => Io<Buffer>
  readonly placeAt: (at: number) => Io<Place>
  /** Where some text first stands, from a byte on. */
  readonly find: (text: string, from: number) => Io<number | undefined>
  /** Takes the file as it is. `damage` compares with that, and with what `append` has added since. */
  readonly accept: Io<Place>
  readonly damage: Io<Damage | undefined>
  /** Where the next line begins: after all that others have appended, and on a line of its own. */
  readonly nextLine: Io<Place>
  /** Appends lines, and gives their end. Undefined says that they do not stand whole in the file. */
  readonly append: (lines: Uint8Array) => Io<Place | undefined>
}

/** Watches over the file at `path`, which `writer` appends to and `reader` reads. */
export const make = (
  fs: FileSystem.FileSystem,
  path: string,
  writer: FileSystem.File,
  reader: FileSystem.File,
): Appender => {
  let end: Place = { at: 0, mark: Buffer.alloc(0) }

  const size = Effect.map(writer.stat, (info) => Number(info.size))
  const read: Appender["read"] = (from, to) =>
    Effect.zipRight(reader.seek(from, "start"), reader.readAlloc(Math.max(0, to - from))).pipe(
      Effect.map((bytes) => Buffer.from(Option.getOrElse(bytes, () => []))),
    )
  const placeAt: Appender["placeAt"] = (at) =>
    Effect.map(read(Math.max(0, at - MARK_BYTES), at), (mark) => ({ at, mark }))
  const endAt = (at: number) =>
    Effect.tap(placeAt(at), (place) => {
      end = place
    })

  const hasOwnEnd = Effect.suspend(() => Effect.map(placeAt(end.at), ({ mark }) => mark.equals(end.mark)))

  const find: Appender["find"] = (text, from) =>
    Effect.gen(function* () {
      for (let [at, length] = [from, yield* size]; at < length; at += CHUNK_BYTES) {
        const found = (yield* read(at, at + CHUNK_BYTES + text.length)).indexOf(text)
        if (found >= 0) return at + found
      }
      return undefined
    })

  const damage = Effect.gen(function* () {
    const named = Option.getOrUndefined(yield* Effect.option(fs.stat(path)))
    const own = yield* writer.stat
    if (own.size < end.at) return "truncated"
    if (!(yield* hasOwnEnd)) return "overwritten"
    if (named?.dev === own.dev && Equal.equals(named.ino, own.ino)) return undefined
    if (!Option.contains(own.nlink, 0)) return "moved"
    return named === undefined ? "deleted" : "replaced"
  })

  const nextLine = Effect.gen(function* () {
    const length = yield* size
    if (length > end.at && (yield* hasOwnEnd)) yield* endAt(length)
    if (end.at === 0 || end.mark.at(-1) === NEWLINE) return end
    yield* writer.writeAll(Uint8Array.of(NEWLINE))
    return yield* endAt(end.at + 1)
  })

  const append: Appender["append"] = (lines) =>
    Effect.gen(function* () {
      yield* writer.writeAll(lines)
      const length = yield* size
      const at = end.at + lines.length
      if (length !== at) {
        // Another program has written at the same moment, so the lines may have landed further on.
        const added = yield* read(end.at, length)
        const found = added.indexOf(lines)
        const isWhole = found === 0 || added[found - 1] === NEWLINE
        if (!isWhole || !(yield* hasOwnEnd)) return undefined
        if (found > 0) return yield* endAt(at + found)
      }
      end = { at, mark: Buffer.concat([end.mark, lines.subarray(-MARK_BYTES)]).subarray(-MARK_BYTES) }
      return end
    })

  return { size, read, placeAt, find, accept: Effect.flatMap(size, endAt), damage, nextLine, append }
}
