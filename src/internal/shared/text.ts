/** Reads files as people save them: with a byte-order mark, in UTF-16, with any line ends. A Left names the problem. */
import * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"

/** How to read a file. */
export interface TextOptions {
  readonly maxBytes: number
  /** Replaces bytes that are not UTF-8 instead of refusing them, for formats in which only ASCII has meaning. */
  readonly lossy?: boolean | undefined
}

/** How deep JSON may nest unless the caller says otherwise. */
export const MAX_JSON_DEPTH = 64

const tooLarge = (maxBytes: number): string =>
  `it is larger than the limit of ${maxBytes.toLocaleString("en-US")} bytes.`

/** Without a mark, UTF-16 shows by the zero byte beside a first character that is ASCII. */
const encodingOf = ([first, second]: Uint8Array): string => {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le"
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8"
}

/** The text of a file's bytes, without a byte-order mark and with "\n" for each line end. */
export const decodeText = (bytes: Uint8Array, options: TextOptions): Either.Either<string, string> => {
  if (bytes.length > options.maxBytes) return Either.left(tooLarge(options.maxBytes))
  const problem = "it is not text in UTF-8 or UTF-16. Save it as UTF-8."
  return Either.try({
    try: () => new TextDecoder(encodingOf(bytes), { fatal: !options.lossy }).decode(bytes),
    catch: () => problem,
  }).pipe(
    Either.filterOrLeft(
      (text) => !text.includes("\0"),
      () => problem,
    ),
    Either.map((text) => text.replace(/^\ufeff+/, "").replace(/\r\n?/g, "\n")),
  )
}

/** The text of a file or a pipe. A file past the limit is refused before it is read. */
export const readText = (path: string, options: TextOptions): Effect.Effect<string, string, FileSystem.FileSystem> =>
  Effect.gen(function* () {
    const fs = yield* FileSystem.FileSystem
    const { type, size } = yield* fs.stat(path)
    if (type !== "File" && type !== "FIFO") {
      return yield* Effect.fail(type === "Directory" ? "it is a directory. Name a file in it." : "it is not a file.")
    }
    if (size > options.maxBytes) return yield* Effect.fail(tooLarge(options.maxBytes))
    return yield* decodeText(yield* fs.readFile(path), options)
  }).pipe(
    Effect.mapError((error) => {
      if (typeof error === "string") return error
      const reason = error._tag === "SystemError" ? error.reason : error._tag
      return reason === "NotFound" ? "there is no such file." : `it cannot be read (${reason}).`
    }),
  )

const nestsDeeper = (json: string, limit: number): boolean => {
  let depth = 0
  let inString = false
  for (let at = 0; at < json.length; at++) {
    const character = json[at]
    if (character === '"') inString = !inString
    else if (inString) at += character === "\\" ? 1 : 0
    else if (character === "]" || character === "}") depth--
    else if ((character === "[" || character === "{") && ++depth > limit) return true
  }
  return false
}

/** Parses JSON. The problem gives a line where it can and never quotes the text, which may hold secrets. */
export const parseJson = (text: string, maxDepth = MAX_JSON_DEPTH): Either.Either<unknown, string> =>
  nestsDeeper(text, maxDepth)
    ? Either.left(`its JSON nests more than ${maxDepth} deep.`)
    : Either.try({
        try: (): unknown => JSON.parse(text),
        catch: (error) => {
          const position = /at position (\d+)/.exec(String(error))?.[1]
          const where = position === undefined ? "" : ` at line ${text.slice(0, Number(position)).split("\n").length}`
          return `it is not valid JSON${where}. Look for a comment, a stray comma, a wrong quote or a missing end.`
        },
      })
