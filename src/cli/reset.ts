/** What a reset changes in the store, and what follows from it. Pure. */
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Format from "../internal/pipeline/format.js"
import { counted, grouped } from "../internal/shared/words.js"
import * as Seen from "../internal/sinks/missingLogs.js"
import type { Commit, Entry, Versioned } from "../Store.js"
import * as Recovery from "./output/recovery.js"

/** What the user asks for. */
export type Request =
  | { readonly _tag: "Forget" }
  /** With `retract`, events in the journal stay there, so that a reorg still takes them back. */
  | { readonly _tag: "Rewind"; readonly fromBlock: number; readonly retract: boolean }

/** All that a store holds for one name. */
export interface Stored {
  readonly name: string
  readonly checkpoint: Versioned
  readonly rows: ReadonlyArray<Entry>
  readonly output: Versioned | undefined
  /** How many logs another program has recorded with `CrossChecker.saw`, or undefined if none did. */
  readonly seen: number | undefined
  readonly deadLetters: number
}

/** Commits and then deletions, in an order that leaves the store consistent after each. */
export interface Plan {
  readonly commits: ReadonlyArray<Commit>
  readonly deletions: ReadonlyArray<string>
  /** What the user must know, a sentence each. */
  readonly notes: ReadonlyArray<string>
}

const WRITER = "reset"
const FORGET = "Use --forget to start anew."

const decoded = <A>(schema: Schema.Schema<A, string>, text: string | null | undefined): A | undefined =>
  Option.getOrUndefined(Schema.decodeUnknownOption(schema)(text))

/**
 * The output record. A write that reached the checkpoint must never be taken for an unfinished one and cut, so it is
 * cleared. An unfinished one is left for the next start to undo. Either way, its writer cannot announce another.
 */
const outputOf = (stored: Stored, checkpoint: Format.Value | undefined) => {
  const committed = decoded(Recovery.Committed, checkpoint?.attachment)
  const intent = decoded(Recovery.Intent, stored.output?.value)
  const unfinished = checkpoint && Recovery.unfinished(committed, intent)
  const path = committed?.path || intent?.path
  const value = unfinished ? JSON.stringify(unfinished) : ""
  return {
    commits: stored.output ? [{ name: Recovery.PREFIX + stored.name, version: stored.output.version, value }] : [],
    attachment: committed && JSON.stringify({ path: "", write: committed.write, length: 0 }),
    notes: [
      path && `${path} is left as it is, and repeated events are added to it. For each line once, move it away.`,
      unfinished && `Its last write, from byte ${unfinished.from}, was never finished. The next start removes that.`,
    ],
  }
}

const said = (stored: Stored, notes: ReadonlyArray<string | false | undefined>): ReadonlyArray<string> =>
  [
    ...notes,
    stored.deadLetters > 0 &&
      `Parked events stay in the queue listener:${stored.name}: ${grouped(stored.deadLetters)}. See chainwarden tasks.`,
  ].filter((note) => typeof note === "string" && note !== "") as ReadonlyArray<string>

const forget = (stored: Stored): Plan => {
  const checkpoint = Either.getOrUndefined(Format.readValue(stored.checkpoint.value))
  const entries = stored.rows
    .filter(Format.isEntry)
    .flatMap((row) => Either.getOrUndefined(Format.readAnyEntry(row)) ?? [])
  const delivered = entries.filter(({ outcome }) => outcome !== "ignored").length
  const follow = stored.rows.filter(({ key }) => key.startsWith(Format.FOLLOWED))
  const output = outputOf(stored, checkpoint)
  const name = Format.PREFIX + stored.name
  const remove = stored.rows.map((row) => row.key)
  return {
    commits: [...output.commits, { name, version: stored.checkpoint.version, value: Format.FORGOTTEN, remove }],
    deletions: stored.seen === undefined ? [] : [Seen.PREFIX + stored.name],
    notes: said(stored, [
      `"${stored.name}" is forgotten${checkpoint ? `, at block ${grouped(checkpoint.height)}` : ""}. Its next start is a first one: without a first block, a listener begins at the head.`,
      delivered > 0 && `A reorg can no longer retract the ${counted(delivered, "event")} of its journal.`,
      follow.length > 0 && `It no longer follows ${counted(follow.length, "added address", "added addresses")}.`,
      stored.seen !== undefined && `Its set of ${counted(stored.seen, "seen log")} is deleted.`,
      ...output.notes,
    ]),
  }
}

const rewind = (stored: Stored, fromBlock: number, retract: boolean): Either.Either<Plan, string> =>
  Either.gen(function* () {
    const unreadable = (problem: string): string => `its checkpoint cannot be read (${problem}). ${FORGET}`
    const checkpoint = yield* Either.mapLeft(Format.readValue(stored.checkpoint.value), unreadable)
    const height = fromBlock - 1
    if (height > checkpoint.height) {
      return yield* Either.left(
        `its next block is ${checkpoint.height + 1}, and going on from ${fromBlock} would skip events. Choose an earlier block. ${FORGET}`,
      )
    }
    if (height < checkpoint.floor && stored.seen !== undefined && checkpoint.floor > checkpoint.origin) {
      return yield* Either.left(
        `its seen logs up to block ${checkpoint.floor} are pruned, and each would be reported as missing. Choose a later block. ${FORGET}`,
      )
    }
    const { value, remove, delivered, unfollowed } = yield* Either.mapLeft(
      Format.rewind(checkpoint, stored.rows, height, retract),
      unreadable,
    )
    const output = outputOf(stored, checkpoint)
    const commit = {
      name: Format.PREFIX + stored.name,
      version: stored.checkpoint.version,
      value: JSON.stringify({ ...value, writer: WRITER, attachment: output.attachment ?? checkpoint.attachment }),
      remove,
    }
    const inJournal = `Its journal holds ${counted(delivered, "delivered event")} from there on`
    return {
      commits: [...output.commits, commit],
      deletions: [],
      notes: said(stored, [
        `"${stored.name}" had finished block ${grouped(checkpoint.height)}, and goes on from block ${grouped(fromBlock)}. Events from there on are delivered again, with the same ids.`,
        delivered > 0 &&
          (retract
            ? `${inJournal}. Any whose block has left the chain will be retracted; if you have undone those yourself, reset again with --no-retract.`
            : `${inJournal}. They are dropped from it, and will not be retracted.`),
        unfollowed > 0 &&
          `It stops following ${counted(unfollowed, "added address", "added addresses")} until their events add them again.`,
        ...output.notes,
      ]),
    }
  })

/** Decides what to write. A Left says why the reset is refused. */
export const plan = (stored: Stored, request: Request): Either.Either<Plan, string> =>
  request._tag === "Forget" ? Either.right(forget(stored)) : rewind(stored, request.fromBlock, request.retract)
