/** What to do with an output file after a restart. Pure. */
import * as Schema from "effect/Schema"

/** The start of the name of the record that holds a file's write in progress. */
export const PREFIX = "output:"

/**
 * What a checkpoint says of the file: the number of the last write that counts, and the length after it. After a reset
 * the path is empty, and no file is expected to hold anything.
 */
export const Committed = Schema.parseJson(Schema.Struct({ path: Schema.String, write: Schema.Int, length: Schema.Int }))

/** What is stored before each write: the bytes that it may fill, and how the file ended before them (as base64). */
export const Intent = Schema.parseJson(
  Schema.Struct({ path: Schema.String, write: Schema.Int, from: Schema.Int, to: Schema.Int, before: Schema.String }),
)

/** The file as it is found. */
export interface Found {
  readonly path: string
  readonly size: number
}

/** The next step. */
export type Recovery =
  | { readonly _tag: "Append" }
  /** The last write never reached a checkpoint. Its bytes go, if they are really the ones there. */
  | { readonly _tag: "Undo"; readonly intent: typeof Intent.Type }
  | { readonly _tag: "Refuse"; readonly problem: string }

/** Decides from the stored facts and the file's size. */
export const recover = (
  committed: typeof Committed.Type | undefined,
  intent: typeof Intent.Type | undefined,
  found: Found,
): Recovery => {
  const pending = intent !== undefined && intent.write > (committed?.write ?? 0) ? intent : undefined
  const last = pending ? { path: pending.path, length: pending.from } : committed
  if (committed?.path && last?.path === found.path && found.size < last.length) {
    const problem = `it has ${found.size} bytes, and the checkpoint expects ${last.length}, so events are missing from it. Restore it, name a new file to go on there, or reset the checkpoint to write everything again.`
    return { _tag: "Refuse", problem }
  }
  return pending && found.size > pending.from ? { _tag: "Undo", intent: pending } : { _tag: "Append" }
}

const LINE_START = '{"id":"0x'
const WHOLE_LINE = /^\{"id":"0x.*,"removed":(true|false)\}$/s

/** Whether text could be what an interrupted write left: whole event lines, and then the start of one. */
export const isOwnOutput = (text: string): boolean => {
  const lines = text.split("\n")
  const rest = lines.pop() ?? ""
  return lines.every((line) => WHOLE_LINE.test(line)) && (rest.startsWith(LINE_START) || LINE_START.startsWith(rest))
}
