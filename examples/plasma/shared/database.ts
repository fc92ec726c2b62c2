/**
 * The child chain in SQLite. It is the only copy: no service keeps a UTXO in memory, so a rollback or a crash cannot
 * leave the two apart. Positions and amounts are decimal text, since they outgrow SQLite's integers.
 */
import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Hex } from "viem"
import * as Decode from "../core/decode.js"
import type * as Ledger from "../core/ledger.js"
import * as Position from "../core/position.js"
import type { Signed } from "../core/transaction.js"
import { settings } from "./config.js"
import { FatalError } from "./errors.js"

const TABLES = [
  "meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
  "utxos (position TEXT PRIMARY KEY, owner TEXT NOT NULL, currency TEXT NOT NULL, amount TEXT NOT NULL, type INTEGER NOT NULL) WITHOUT ROWID",
  "deposits (blknum INTEGER PRIMARY KEY, owner TEXT NOT NULL, currency TEXT NOT NULL, amount TEXT NOT NULL)",
  "blocks (blknum INTEGER PRIMARY KEY, hash TEXT NOT NULL, timestamp INTEGER)",
  "transactions (blknum INTEGER, txindex INTEGER, hash TEXT NOT NULL, bytes TEXT NOT NULL, PRIMARY KEY (blknum, txindex))",
  "spends (position TEXT PRIMARY KEY, blknum INTEGER NOT NULL, txindex INTEGER NOT NULL) WITHOUT ROWID",
]
const INDEXES = ["utxos_by_owner ON utxos (owner)", "blocks_by_hash ON blocks (hash)", "by_hash ON transactions (hash)"]

type UtxoRow = Omit<Ledger.Utxo, "position" | "amount"> & { readonly position: string; readonly amount: string }
type Place = { readonly blknum: number; readonly txindex: number }
type BlockRow = { readonly blknum: number; readonly hash: Hex; readonly timestamp: number | null }

const toUtxo = (row: UtxoRow): Ledger.Utxo => ({ ...row, position: BigInt(row.position), amount: BigInt(row.amount) })

/** Many rows as one parameter for `json_each`, so that a statement is prepared once whatever their number. */
const list = (rows: Iterable<unknown>): string =>
  JSON.stringify([...rows], (_, value) => (typeof value === "bigint" ? value.toString() : value))

/** Decodes bytes that were checked before they were stored. */
export const stored = (bytes: Hex): Signed => Either.getOrThrow(Decode.signed(bytes))

/** The tables that both services keep. A write of several statements belongs in `atomically`, or in a handler. */
export class Database extends Effect.Service<Database>()("plasma/Database", {
  effect: Effect.fnUntraced(function* (service: "server" | "watcher") {
    const sql = yield* SqlClient
    const { contract } = yield* settings
    for (const table of TABLES) yield* sql.unsafe(`CREATE TABLE IF NOT EXISTS ${table}`)
    for (const index of INDEXES) yield* sql.unsafe(`CREATE INDEX IF NOT EXISTS ${index}`)

    const get = (key: string) =>
      Effect.map(sql<{ value: string }>`SELECT value FROM meta WHERE key = ${key}`, ([row]) => row?.value)
    const set = (key: string, value: string) => sql`INSERT OR REPLACE INTO meta VALUES (${key}, ${value})`
    const among = (values: Iterable<unknown>) => sql`(SELECT value FROM json_each(${list(values)}))`
    const remove = (positions: Iterable<Position.Position>) =>
      Effect.map(sql`DELETE FROM utxos WHERE position IN ${among(positions)} RETURNING 1`, (rows) => rows.length)
    const add = (utxos: ReadonlyArray<Ledger.Utxo>) =>
      sql`INSERT INTO utxos SELECT value->>0, value->>1, value->>2, value->>3, value->>4
          FROM json_each(${list(utxos.map((one) => [one.position, one.owner, one.currency, one.amount, one.type]))})`

    const ours = `the ${service} of ${contract}`
    const owner = (yield* get("owner")) ?? ours
    if (owner !== ours) {
      const detail = `this database belongs to ${owner}. Give ${ours} a file of its own.`
      return yield* new FatalError({ reason: "wrong_database", detail })
    }
    yield* set("owner", ours)

    return {
      get,
      set,
      atomically: sql.withTransaction,

      /** Takes outputs out of the set, and says how many were in it. */
      remove,

      utxos: (positions: Iterable<Position.Position>) =>
        Effect.map(
          sql<UtxoRow>`SELECT * FROM utxos WHERE position IN ${among(positions)}`,
          (rows): Ledger.Utxos => new Map(rows.map(toUtxo).map((utxo) => [utxo.position, utxo])),
        ),

      utxosOf: (owner: Hex) =>
        Effect.map(
          sql<UtxoRow>`SELECT * FROM utxos WHERE owner = ${owner} ORDER BY length(position), position`,
          (rows) => rows.map(toUtxo),
        ),

      deposit: (utxo: Ledger.Utxo) => {
        const { blknum } = Position.split(utxo.position)
        const record = sql`INSERT INTO deposits VALUES (${blknum}, ${utxo.owner}, ${utxo.currency}, ${`${utxo.amount}`})`
        return Effect.zipRight(record, add([utxo]))
      },

      depositAt: (blknum: number) =>
        Effect.map(
          sql<{ owner: Hex; currency: Hex; amount: string }>`SELECT * FROM deposits WHERE blknum = ${blknum}`,
          ([row]) => row && { owner: row.owner, currency: row.currency, amount: BigInt(row.amount) },
        ),

      newestDeposit: Effect.map(sql<{ n: number | null }>`SELECT max(blknum) n FROM deposits`, ([row]) => row?.n ?? 0),

      /** Stores what a run of transactions did. */
      record: ({ accepted, created }: Ledger.Result) => {
        const rows = accepted.map((one) => [one.blknum, one.txindex, one.hash, one.bytes])
        const spends = accepted.flatMap((one) =>
          one.tx.inputs.map((input) => [input, one.blknum, one.txindex] as const),
        )
        return Effect.all([
          sql`INSERT INTO transactions SELECT value->>0, value->>1, value->>2, value->>3 FROM json_each(${list(rows)})`,
          sql`INSERT INTO spends SELECT value->>0, value->>1, value->>2 FROM json_each(${list(spends)})`,
          remove(spends.map(([input]) => input)),
          add(created),
        ])
      },

      spenders: (positions: Iterable<Position.Position>) =>
        Effect.map(
          sql<Place & { position: string; bytes: Hex }>`SELECT position, blknum, txindex, bytes
            FROM spends JOIN transactions USING (blknum, txindex) WHERE position IN ${among(positions)}`,
          (rows): ReadonlyMap<Position.Position, Ledger.Placed> =>
            new Map(rows.map(({ position, ...row }) => [BigInt(position), { ...stored(row.bytes), ...row }])),
        ),

      /** The position of a transaction's first output. */
      positionOf: (hash: Hex) =>
        Effect.map(
          sql<Place>`SELECT blknum, txindex FROM transactions WHERE hash = ${hash}`,
          ([row]) => row && Position.make(row.blknum, row.txindex),
        ),

      transactions: (blknum: number) =>
        Effect.map(
          sql<{ bytes: Hex }>`SELECT bytes FROM transactions WHERE blknum = ${blknum} ORDER BY txindex`,
          (rows) => rows.map((row) => row.bytes),
        ),

      addBlock: ({ blknum, hash, timestamp }: BlockRow) =>
        sql`INSERT INTO blocks VALUES (${blknum}, ${hash}, ${timestamp})`,

      blockByHash: (hash: Hex) => Effect.map(sql<BlockRow>`SELECT * FROM blocks WHERE hash = ${hash}`, ([row]) => row),

      blocksFrom: (blknum: number) => sql<BlockRow>`SELECT * FROM blocks WHERE blknum >= ${blknum} ORDER BY blknum`,

      /** The newest block. Its number is 0 if there is none. */
      topBlock: Effect.map(
        sql<BlockRow>`SELECT * FROM blocks ORDER BY blknum DESC LIMIT 1`,
        ([row]): Omit<BlockRow, "hash"> => row ?? { blknum: 0, timestamp: null },
      ),
    }
  }),
}) {}
