/** What to do with an output file after a restart, or after another program has changed it. Pure. */
import * as Schema from "effect/Schema"
import type { Damage } from "./appender.js"

/** The start of the name of the record that holds a file's write in progress. */
export const PREFIX = "output:"

/**
 * What a checkpoint says of the file: the number of the last write that counts, and the length after it. After a reset
 * the path is empty, and no file is expected to hold anything.
 */
export const Committed = Schema.parseJson(
  Schema.Struct({
    path: Schema.String,
    write: Schema.Int,
    length: Schema.Int,
    /** How the file ends at that length, as base64. */
    mark: Schema.optional(Schema.String),
    /** The id of an event that another run has left in the file. A listener that comes to it is repeating that run. */
    avoid: Schema.optional(Schema.String),
  }),
)

/** What is stored before each write: the bytes that it may fill, and how the file ended before them (as base64). */
export const Intent = Schema.parseJson(
  Schema.Struct({ path: Schema.String, write: Schema.Int, from: Schema.Int, to: Schema.Int, before: Schema.String }),
)

/** What is stored until the first write. A reset clears it, and so tells a new store from one that may repeat events. */
export const nothingYet = (path: string): typeof Intent.Type => ({ path, write: 0, from: 0, to: 0, before: "" })

/** The file as it is found. */
export interface Found {
  readonly path: string
  readonly size: number
  /** How it ends at the length that the checkpoint expects, as base64. */
  readonly mark?: string
}

/** The next step. */
export type Recovery =
  | { readonly _tag: "Append" }
  /** The last write never reached a checkpoint. Its bytes go, if they are really the ones there. */
  | { readonly _tag: "Undo"; readonly intent: typeof Intent.Type }
  | { readonly _tag: "Refuse"; readonly problem: string }

const RESTORE = "Restore it, name a new file to go on there, or reset the checkpoint to write everything again."

/** Why a command stops when its file is damaged, and what to do. */
export const problemOf = (damage: Damage, durable: boolean): string => {
  if (damage === "moved") return "it was moved while in use. Move it back, or name a new file to go on there."
  const fix = durable ? RESTORE : "Start again from the first block that you need."
  return `it was ${damage} while in use, so events are missing from it. ${fix}`
}

/** Why a command stops when it comes to events that its file has and its store does not know. */
export const REPEATS =
  "it already has the events that come next, so the store was lost, emptied or set back. Restore the store, or name a new file. To add them once more, reset the checkpoint."

/**
 * The part of an announced write that the checkpoint does not cover. That is all of it after a crash, and the last batch
 * if that failed after earlier ones were written.
 */
export const unfinished = (
  committed: typeof Committed.Type | undefined,
  intent: typeof Intent.Type | undefined,
): typeof Intent.Type | undefined => {
  if (intent === undefined || intent.write > (committed?.write ?? 0)) return intent
  if (committed?.mark === undefined || committed.path !== intent.path || committed.length >= intent.to) return undefined
  return { ...intent, write: committed.write + 1, from: committed.length, before: committed.mark }
}

/** Decides from the stored facts and the file's size. */
export const recover = (
  committed: typeof Committed.Type | undefined,
  intent: typeof Intent.Type | undefined,
  found: Found,
): Recovery => {
  const pending = unfinished(committed, intent)
  const last = pending ? { path: pending.path, length: pending.from } : committed
  if (committed?.path && last?.path === found.path && found.size < last.length) {
    const problem = `it has ${found.size} bytes, and the checkpoint expects ${last.length}, so events are missing from it. ${RESTORE}`
    return { _tag: "Refuse", problem }
  }
  if (committed?.path === found.path && committed.mark !== undefined && committed.mark !== found.mark) {
    return { _tag: "Refuse", problem: `it does not hold what the checkpoint says was written to it. ${RESTORE}` }
  }
  return pending && found.size > pending.from ? { _tag: "Undo", intent: pending } : { _tag: "Append" }
}

/** How much of a file the store accounts for. Undefined after a reset or a change of file: all of it then counts. */
export const knownLength = (
  committed: typeof Committed.Type | undefined,
  intent: typeof Intent.Type | undefined,
  path: string,
): number | undefined => {
  if (committed?.path === path) return committed.length
  return intent?.write === 0 ? 0 : undefined
}

/** How the line of every event starts. */
export const LINE_START = '{"id":"0x'

/** The id of the event whose line starts the text. */
export const idOf = (text: string): string | undefined => /^\{"id":"(0x[^"]*)"/.exec(text)?.[1]

/** Whether the lines of one write take an event back. */
export const isRetraction = (text: string): boolean => text.endsWith('"removed":true}\n')

const WHOLE_LINE = /^\{"id":"0x.*,"removed":(true|false)\}$/s

/** Whether text could be what an interrupted write left: whole event lines, and then the start of one. */
export const isOwnOutput = (text: string): boolean => {
  const lines = text.split("\n")
  const rest = lines.pop() ?? ""
  return lines.every((line) => WHOLE_LINE.test(line)) && (rest.startsWith(LINE_START) || LINE_START.startsWith(rest))
}
