/** How a journal is laid out in the store: one record, with an entry for each anchor, event and followed address. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import type { Hex } from "../shared/hex.js"
import { idOf } from "../shared/log.js"
import type * as Journal from "./journal.js"

/** The start of the name of every checkpoint's record. */
export const PREFIX = "checkpoint:"

/** The value of a checkpoint that was reset. The record stays, so that its versions never begin again. */
export const FORGOTTEN = ""

const HexText = Schema.String.pipe(Schema.filter((text): text is Hex => /^0x[0-9a-f]*$/.test(text)))

const Checkpoint = Schema.Struct({
  chainId: Schema.Int,
  height: Schema.Int,
  /** Null deep in history, where no header is fetched. */
  hash: Schema.NullOr(HexText),
  origin: Schema.Int,
  /** The first block whose events are wanted. A factory's announcements may be read from further back. */
  start: Schema.Int,
  floor: Schema.Int,
  checked: Schema.Int,
  unsure: Schema.Array(Schema.String),
  /** A digest of the filter, to notice a change. */
  filter: Schema.String,
  /** A digest of the factory whose announcements are followed, or "" if that is not known. */
  factory: Schema.optional(Schema.String),
  /** Tells one process's writes from another's. */
  writer: Schema.String,
  /** State of the consumer that must move together with the height, such as the length of a file. */
  attachment: Schema.NullOr(Schema.String),
})

/** The value of a checkpoint's record. */
export type Checkpoint = typeof Checkpoint.Type

const Event = Schema.Struct({
  log: Schema.Struct({
    address: HexText,
    topics: Schema.Array(HexText),
    data: HexText,
    blockNumber: Schema.Int,
    blockHash: HexText,
    transactionHash: HexText,
    transactionIndex: Schema.Int,
    logIndex: Schema.Int,
    blockTimestamp: Schema.optional(Schema.Int),
    twin: Schema.optional(Schema.String),
  }),
  source: Schema.Literal("sync", "eager", "crosscheck"),
  outcome: Schema.Literal("handled", "ignored", "parked"),
})
const Anchor = Schema.Struct({ number: Schema.Int, hash: HexText })
const Followed = Schema.Struct({
  address: HexText,
  blockNumber: Schema.Int,
  blockHash: HexText,
  announced: Schema.optional(Schema.Literal(true)),
})

const reader = <A, I>(schema: Schema.Schema<A, I>): ((text: string) => Either.Either<A, string>) => {
  const decode = Schema.decodeUnknownEither(Schema.parseJson(schema))
  return (text) => Either.mapLeft(decode(text), (error) => error.message.split("\n").at(-1)?.trim() ?? "")
}

/** Reads the value of a checkpoint's record. */
export const readCheckpoint: (text: string) => Either.Either<Checkpoint, string> = reader(Checkpoint)
const [readEvent, readAnchor, readFollowed] = [reader(Event), reader(Anchor), reader(Followed)]

interface Row {
  readonly key: string
  readonly value: string
}

const [ANCHOR, EVENT, FOLLOWED] = ["block:", "event:", "address:"]

/** The entries that a change puts and removes. */
export const rowsOf = (
  change: Journal.Change,
): { readonly put: ReadonlyArray<Row>; readonly remove: ReadonlyArray<string> } => ({
  put: [
    ...change.putAnchors.map((anchor) => ({ key: ANCHOR + anchor.number, value: JSON.stringify(anchor) })),
    ...change.putEvents.map(({ log, source, outcome }) => ({
      key: EVENT + idOf(log),
      value: JSON.stringify({ log, source, outcome }),
    })),
    ...change.follow.map((one) => ({ key: FOLLOWED + one.address, value: JSON.stringify(one) })),
  ],
  remove: [
    ...change.dropAnchors.map((number) => ANCHOR + number),
    ...change.dropEvents.map((id) => EVENT + id),
    ...change.unfollow.map((address) => FOLLOWED + address),
  ],
})

/** A stored journal, as the change that makes it from an empty one. */
export const readJournal = (
  checkpoint: Checkpoint,
  rows: ReadonlyArray<Row>,
): Either.Either<Journal.Change, string> => {
  const all = <A>(prefix: string, read: (text: string) => Either.Either<A, string>): Either.Either<Array<A>, string> =>
    Either.all(rows.filter((row) => row.key.startsWith(prefix)).map((row) => read(row.value)))
  return Either.map(
    Either.all({
      anchors: all(ANCHOR, readAnchor),
      events: all(EVENT, readEvent),
      follow: all(FOLLOWED, readFollowed),
    }),
    ({ anchors, events, follow }) => ({
      origin: checkpoint.origin,
      height: checkpoint.height,
      floor: checkpoint.floor,
      checked: checkpoint.checked,
      unsure: new Set(checkpoint.unsure),
      putAnchors: anchors,
      putEvents: events.map((entry) => ({ ...entry, log: { ...entry.log, blockTimestamp: entry.log.blockTimestamp } })),
      follow,
      dropAnchors: [],
      dropEvents: [],
      unfollow: [],
    }),
  )
}
