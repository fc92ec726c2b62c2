/** How a checkpoint is stored: one record, with a row for each block pointer, journal entry and followed address. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import type { BlockPointer } from "../chain/header.js"
import { LowerHex } from "../shared/hex.js"
import type { Entry as Row } from "../store/service.js"
import * as Journal from "./journal.js"
import type { Followed, Item, Storage } from "./types.js"

/** The start of the name of every checkpoint's record. */
export const PREFIX = "checkpoint:"

/** The value of a checkpoint that was reset. The record stays, so that its versions never begin again. */
export const FORGOTTEN = ""

/** The start of the key of a block pointer's row, and of a followed address's. */
export const [POINTER, FOLLOWED] = ["block:", "address:"] as const

const Pointer = Schema.Struct({ number: Schema.Int, hash: LowerHex })
const InBlock = Schema.Struct({ blockNumber: Schema.Int, blockHash: LowerHex })

const Value = Schema.Struct({
  chainId: Schema.Int,
  height: Schema.Int,
  /** Null deep in history, where no header is fetched. */
  hash: Schema.NullOr(LowerHex),
  origin: Schema.Int,
  /** The first block whose events are wanted. A factory's announcements may be read from further back. */
  start: Schema.Int,
  /** The journal's pruned height. */
  floor: Schema.Int,
  checked: Schema.Int,
  /** The ids that are in doubt. */
  unsure: Schema.Array(Schema.String),
  /** The blocks that may have entries and have no pointer. Without this list, a start reads every row to find them. */
  loose: Schema.optional(Schema.Array(Pointer)),
  /** A digest of the filter, to notice a change. */
  filter: Schema.String,
  /** A digest of the factory whose announcements are followed, or "" if that is not known. */
  factory: Schema.optional(Schema.String),
  /** Tells one process's writes from another's. */
  writer: Schema.String,
  /** State of the sink that must move together with the height, such as the length of a file. */
  attachment: Schema.NullOr(Schema.String),
})

/** The value of a checkpoint's record. */
export type Value = typeof Value.Type

const reader = <A, E>(schema: Schema.Schema<A, E>): ((input: unknown) => Either.Either<A, string>) => {
  const decode = Schema.decodeUnknownEither(schema)
  return (input) => Either.mapLeft(decode(input), (error) => error.message.split("\n").at(-1)?.trim() ?? "")
}

/** Reads the value of a checkpoint's record. */
export const readValue: (text: string) => Either.Either<Value, string> = reader(Schema.parseJson(Value))

const rowsUnder =
  <A>(prefix: string, read: (text: string) => Either.Either<A, string>) =>
  (rows: ReadonlyArray<Row>): Either.Either<Array<A>, string> =>
    Either.all(rows.filter(({ key }) => key.startsWith(prefix)).map(({ value }) => read(value)))

const pointerRows = rowsUnder(POINTER, reader(Schema.parseJson(Pointer)))

/** The block pointers among some rows, lowest first. */
export const readPointers = (rows: ReadonlyArray<Row>): Either.Either<Array<BlockPointer>, string> =>
  Either.map(pointerRows(rows), (pointers) => pointers.sort((a, b) => a.number - b.number))

/** The followed addresses among some rows. */
export const readFollowed: (rows: ReadonlyArray<Row>) => Either.Either<Array<Followed>, string> = rowsUnder(
  FOLLOWED,
  reader(
    Schema.parseJson(
      Schema.Struct({ address: LowerHex, ...InBlock.fields, announced: Schema.optional(Schema.Literal(true)) }),
    ),
  ),
)

/** Whether a row is that of a journal entry, of any data source. */
export const isEntry = ({ key }: Row): boolean => !key.startsWith(POINTER) && !key.startsWith(FOLLOWED)

/** The id in the key of an entry's row. */
export const idOf = ({ key }: Row): string => key.slice(key.indexOf(":") + 1)

const readFields = reader(
  Schema.parseJson(
    Schema.Struct(
      {
        source: Schema.Literal("sync", "eager", "crosscheck"),
        outcome: Schema.Literal("handled", "ignored", "parked"),
      },
      { key: Schema.String, value: Schema.Unknown },
    ),
  ),
)

/** Makes the reader of entries whose items fit a schema. */
export const entryReader = (schema: Schema.Schema<Item>): ((row: Row) => Either.Either<Journal.Entry, string>) => {
  const readItem = reader(schema)
  return (row) =>
    Either.flatMap(readFields(row.value), ({ source, outcome, ...rest }) =>
      Either.map(readItem(Object.values(rest)[0]), (item) => ({ id: idOf(row), item, via: source, outcome })),
    )
}

/** Reads an entry of any data source, with no more of its item than the block. */
export const readAnyEntry: (row: Row) => Either.Either<Journal.Entry, string> = entryReader(Schema.typeSchema(InBlock))

/** The position that a record's value holds. */
export const positionOf = ({ origin, height, floor, checked, unsure }: Value): Journal.Position => ({
  origin,
  height,
  prunedHeight: floor,
  checked,
  inDoubt: new Set(unsure),
})

/** The rows that a change puts and removes. */
export const rowsOf = (
  storage: Storage<Item>,
  change: Journal.Change,
): { readonly put: ReadonlyArray<Row>; readonly remove: ReadonlyArray<string> } => {
  const { putPointers = [], dropPointers = [], putEntries = [], dropEntries = [], follow = [], unfollow = [] } = change
  const put = [
    ...putPointers.map(({ number, hash }) => ({ key: POINTER + number, value: JSON.stringify({ number, hash }) })),
    ...follow.map((one) => ({ key: FOLLOWED + one.address, value: JSON.stringify(one) })),
  ]
  const remove = unfollow.map((address) => FOLLOWED + address)
  if ("ofBlock" in storage) {
    // A pointer's row is also its block's entry, so after a reorg it stays until that entry is retracted.
    for (const { number } of dropPointers) if (number < change.prunedHeight) remove.push(POINTER + number)
    for (const { item } of dropEntries) remove.push(POINTER + item.blockNumber)
    return { put, remove }
  }
  for (const { id, item, via, outcome } of putEntries) {
    put.push({ key: storage.prefix + id, value: JSON.stringify({ [storage.field]: item, source: via, outcome }) })
  }
  for (const { number } of dropPointers) remove.push(POINTER + number)
  for (const { id } of dropEntries) remove.push(storage.prefix + id)
  for (const block of change.prune ?? []) for (const id of Journal.idsOf(block)) remove.push(storage.prefix + id)
  return { put, remove }
}

/** What going back to a height changes in a stored checkpoint that no process is using. */
export interface Rewound {
  readonly value: Value
  readonly remove: ReadonlyArray<string>
  /** How many entries above the height were delivered, and how many addresses are no longer followed. */
  readonly delivered: number
  readonly unfollowed: number
}

/**
 * Moves a stored checkpoint back, so that the blocks above `height` are delivered again. With `retract` their entries
 * stay, in doubt, so that a reorg still takes them back.
 */
export const rewind = (
  value: Value,
  rows: ReadonlyArray<Row>,
  height: number,
  retract: boolean,
): Either.Either<Rewound, string> =>
  Either.gen(function* () {
    const [pointers, followed] = [yield* readPointers(rows), yield* readFollowed(rows)]
    const entries = yield* Either.all(rows.filter(isEntry).map(readAnyEntry))
    const above = entries.filter(({ item }) => item.blockNumber > height)
    const delivered = above.filter(({ outcome }) => outcome !== "ignored").map(({ id }) => id)
    const dropped = new Set(above.map(({ id }) => id))
    if (retract) for (const id of delivered) dropped.delete(id)
    const unfollowed = followed.filter(({ blockNumber }) => blockNumber > height)
    return {
      value: {
        ...value,
        // Below the journal, the user vouches for the chain, as on a first start.
        ...(height < value.floor && { origin: height, floor: height }),
        height,
        hash: pointers.find(({ number }) => number === height)?.hash ?? null,
        start: Math.min(value.start, height + 1),
        checked: Math.min(value.checked, height),
        unsure: [...new Set([...value.unsure, ...delivered])].filter((id) => !dropped.has(id)),
        loose: undefined,
      },
      remove: [
        ...pointers.filter(({ number }) => number > height).map(({ number }) => POINTER + number),
        ...rows.filter((row) => isEntry(row) && dropped.has(idOf(row))).map(({ key }) => key),
        ...unfollowed.map(({ address }) => FOLLOWED + address),
      ],
      delivered: delivered.length,
      unfollowed: unfollowed.length,
    }
  })
