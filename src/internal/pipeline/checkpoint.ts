/** Keeps a journal equal in memory and in the store, and reads a block's entries back only when a step needs them. */
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { retryOutage } from "../store/outage.js"
import * as OwnedRecord from "../store/ownedRecord.js"
import type { JobChange, Entry as Row, Service as Store, StoreError } from "../store/service.js"
import { SyncError } from "./error.js"
import * as Format from "./format.js"
import * as Journal from "./journal.js"
import type { DataSource } from "./types.js"

/** A change of the journal, and what else goes into its commit. */
export interface Commit {
  readonly change: Journal.Change
  readonly jobs?: ReadonlyArray<JobChange> | undefined
  readonly sinkState?: string | undefined
  /** The change makes the followed addresses those of the present factory. */
  readonly adoptsFactory?: boolean | undefined
}

/** How reading the journal fails for good. */
export type ReadError = StoreError | SyncError

/** The checkpoint of one pipeline. Only the processor calls what changes it. */
export interface Checkpoint {
  /** It changes with each commit. */
  readonly journal: Journal.Journal
  readonly value: () => Format.Value
  /** Stores and applies a change. It waits out an outage of the store. */
  readonly commit: (commit: Commit) => Effect.Effect<void, OwnedRecord.WriteError>
  /** Runs `body` and stores the change that it gives in one SQL transaction. */
  readonly transact: <A extends Commit, E, R>(
    body: Effect.Effect<A, E, R>,
  ) => Effect.Effect<A, E | OwnedRecord.WriteError, R>
  /** Loads the journal again if a write's outcome is unknown. True if it did. */
  readonly recover: Effect.Effect<boolean, OwnedRecord.WriteError | ReadError>
  /** The entries of a block, from memory or else from the store. It changes nothing. */
  readonly entriesOf: (block: Journal.Block) => Effect.Effect<ReadonlyArray<Journal.Entry>, ReadError>
  /** Brings the entries of these blocks into memory. */
  readonly openBlocks: (blocks: ReadonlyArray<Journal.Block>) => Effect.Effect<void, ReadError>
  /** Brings only their ids into memory, where the blocks are unread. */
  readonly readIds: (blocks: ReadonlyArray<Journal.Block>) => Effect.Effect<void, ReadError>
}

/** Whose checkpoint it is. */
export interface Owner<E> {
  readonly name: string
  readonly chainId: number
  readonly source: Pick<DataSource, "fingerprint" | "storage" | "factory" | "id">
  /** The first block, should the store have no checkpoint. */
  readonly start: Effect.Effect<number, E>
}

/** The value with which a process takes a checkpoint over, or begins one. */
const claimed = <E>(
  { name, chainId, source, start: first }: Owner<E>,
  last: Format.Value | undefined,
  writer: string,
): Effect.Effect<Format.Value, E | SyncError> =>
  Effect.gen(function* () {
    const { fingerprint: filter, factory } = source
    const announcedFrom = factory?.fromBlock ?? Number.POSITIVE_INFINITY
    if (last === undefined) {
      const start = yield* first
      const origin = Math.min(start, announcedFrom) - 1
      const heights = { height: origin, hash: null, origin, start, floor: origin, checked: origin }
      return {
        chainId,
        ...heights,
        unsure: [],
        loose: [],
        attachment: null,
        filter,
        factory: factory?.fingerprint,
        writer,
      }
    }
    if (last.chainId !== chainId) {
      const detail = `its checkpoint is for chain ${last.chainId}, and the endpoints serve chain ${chainId}. Use that chain's endpoints, another store or another name.`
      return yield* new SyncError({ reason: "wrong-chain", listener: name, detail })
    }
    if (last.filter !== filter) {
      yield* Effect.logWarning(
        `The filter of "${name}" has changed. It applies from block ${last.height + 1}; reset the listener to apply it to earlier blocks.`,
      )
    }
    // A checkpoint without a factory's digest shows a change only by its filter, or by where it began.
    const isSame = last.filter === filter && announcedFrom > last.origin
    return { ...last, filter, factory: last.factory ?? (factory && (isSame ? factory.fingerprint : "")), writer }
  })

/** Takes a checkpoint over and loads it. From here on, whoever wrote it before is stopped at their next commit. */
export const open = <E>(
  store: Store,
  owner: Owner<E>,
): Effect.Effect<Checkpoint, E | OwnedRecord.WriteError | ReadError> =>
  Effect.gen(function* () {
    const [name, { storage, factory }] = [Format.PREFIX + owner.name, owner.source]
    const sound = <A>(read: Either.Either<A, string>): Either.Either<A, SyncError> =>
      Either.mapLeft(read, (problem) => {
        const detail = `its stored checkpoint cannot be read (${problem}). Restore a backup, or reset it.`
        return new SyncError({ reason: "corrupt-checkpoint", listener: owner.name, detail })
      })
    const record = yield* OwnedRecord.claim(store, name, (stored, writer) =>
      Effect.gen(function* () {
        const last =
          stored === undefined || stored === Format.FORGOTTEN ? undefined : yield* sound(Format.readValue(stored))
        return JSON.stringify(yield* claimed(owner, last, writer))
      }),
    )
    const journal = Journal.make()
    let value: Format.Value
    let isLoaded = false

    /** A store may ignore the prefix and give every row. Rows are then read one by one, by ids that are in memory. */
    let ignoresPrefix = false
    const rowsUnder = (prefix: string): Effect.Effect<ReadonlyArray<Row>, StoreError> =>
      Effect.tap(retryOutage(store.entries(name, prefix)), (rows) => {
        ignoresPrefix ||= rows.some(({ key }) => !key.startsWith(prefix))
      })

    const rowsOf = (prefix: string, block: Journal.Block): Effect.Effect<ReadonlyArray<Row>, StoreError> => {
      const start = prefix + block.hash
      if (!ignoresPrefix || Journal.isUnread(block)) {
        return Effect.map(rowsUnder(start), (rows) => rows.filter(({ key }) => key.startsWith(start)))
      }
      const row = (key: string) =>
        Effect.map(
          store.entry(name, key),
          Option.map((value) => ({ key, value })),
        )
      const keys = Journal.idsOf(block).map((id) => prefix + id)
      return Effect.map(retryOutage(Effect.forEach(keys, row, { concurrency: 64 })), Arr.getSomes)
    }

    const readStored = ((): Checkpoint["entriesOf"] => {
      if ("ofBlock" in storage) {
        return ({ number, hash }) => {
          const item = storage.ofBlock({ blockNumber: number, blockHash: hash })
          return Effect.succeed([{ id: owner.source.id(item), item, via: "sync", outcome: "handled" }])
        }
      }
      const readEntry = Format.entryReader(storage.schema)
      return (block) => Effect.flatMap(rowsOf(storage.prefix, block), (rows) => sound(Either.all(rows.map(readEntry))))
    })()

    const storedIds = (block: Journal.Block): Effect.Effect<ReadonlyArray<string>, ReadError> =>
      "ofBlock" in storage
        ? Effect.map(
            readStored(block),
            Arr.map(({ id }) => id),
          )
        : Effect.map(rowsOf(storage.prefix, block), Arr.map(Format.idOf))

    const readIds: Checkpoint["readIds"] = (blocks) =>
      Effect.forEach(
        blocks.filter(Journal.isUnread),
        (block) => Effect.map(storedIds(block), (ids) => Journal.fill(journal, block, { ids })),
        { discard: true },
      )

    const load = Effect.gen(function* () {
      isLoaded = false
      value = yield* sound(Format.readValue(record.value()))
      // Pointers are asked for last: they may be all the rows, which would hide that the store ignores the prefix.
      const first = yield* rowsUnder(value.loose === undefined ? "" : Format.FOLLOWED)
      const isWhole = value.loose === undefined || ignoresPrefix
      const rows = isWhole ? first : [...first, ...(yield* rowsUnder(Format.POINTER))]
      const [pointers, followed] = [yield* sound(Format.readPointers(rows)), yield* sound(Format.readFollowed(rows))]
      const byBlock = Arr.groupBy(rows.filter(Format.isEntry), (row) => Journal.blockHashOf(Format.idOf(row)))
      const pointed = new Set<string>(pointers.map(({ hash }) => hash))
      const unpointed = Object.entries(byBlock).flatMap(([hash, [row]]) => (pointed.has(hash) ? [] : [row]))
      const found = yield* sound(Either.all(unpointed.map(Format.readAnyEntry)))
      Journal.restore(journal, {
        position: Format.positionOf(value),
        pointers: pointers.filter(({ number }) => number <= value.height),
        loose:
          "ofBlock" in storage
            ? pointers.filter(({ number }) => number > value.height)
            : (value.loose ?? found.map(({ item }) => ({ number: item.blockNumber, hash: item.blockHash }))),
        followed,
      })
      if (isWhole && "prefix" in storage) {
        for (const block of journal.blocks.values()) {
          Journal.fill(journal, block, { ids: byBlock[block.hash]?.map(Format.idOf) ?? [] })
        }
      }
      yield* readIds([...journal.loose])
      isLoaded = true
    })
    yield* load

    /** What to write for a commit, and what to do in memory once it has landed. */
    const prepare = ({ change, jobs, sinkState, adoptsFactory }: Commit) => {
      const { height, putPointers } = change
      const next: Format.Value = {
        ...value,
        height,
        hash: putPointers?.find(({ number }) => number === height)?.hash ?? Journal.hashAt(journal, height) ?? null,
        floor: change.prunedHeight,
        checked: change.checked,
        unsure: [...change.inDoubt],
        loose: Journal.looseAfter(journal, change),
        attachment: sinkState ?? value.attachment,
        factory: adoptsFactory ? factory?.fingerprint : value.factory,
      }
      const apply = (): void => {
        value = next
        Journal.apply(journal, change)
      }
      return { write: { value: JSON.stringify(next), ...Format.rowsOf(storage, change), jobs }, apply }
    }

    return {
      journal,
      value: () => value,
      commit: (commit) =>
        Effect.uninterruptible(
          Effect.suspend(() => {
            const { write, apply } = prepare(commit)
            return Effect.map(record.commit(write), apply)
          }),
        ),
      transact: (body) =>
        Effect.uninterruptibleMask((restore) =>
          record.transact(Effect.map(restore(body), (result) => ({ ...prepare(result), result }))).pipe(
            Effect.tap(({ apply }) => apply()),
            Effect.map(({ result }) => result),
          ),
        ),
      recover: Effect.flatMap(record.recover, (wasInDoubt) =>
        wasInDoubt || !isLoaded ? Effect.as(load, true) : Effect.succeed(false),
      ),
      entriesOf: (block) => (block.entries ? Effect.succeed([...block.entries.values()]) : readStored(block)),
      openBlocks: (blocks) =>
        Effect.forEach(
          blocks.filter(({ entries }) => entries === undefined),
          (block) => Effect.map(readStored(block), (entries) => Journal.fill(journal, block, { entries })),
          { discard: true },
        ),
      readIds,
    }
  })
