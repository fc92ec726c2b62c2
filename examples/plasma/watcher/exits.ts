/**
 * The open exits in SQLite. One listener may be far ahead of another, and an exit that has ended can be started again
 * under the same id, so each event touches only what the chain shows before it.
 */
import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import type { Hex } from "viem"
import * as ExitProcessor from "../core/exitProcessor.js"
import { BLOCK_INTERVAL, type Position } from "../core/position.js"
import type { Signed } from "../core/transaction.js"
import { Database, stored } from "../shared/database.js"

const TABLES = [
  `exits (seq TEXT PRIMARY KEY, exitId TEXT NOT NULL, position TEXT NOT NULL, owner TEXT NOT NULL, currency TEXT NOT NULL,
    amount TEXT NOT NULL, txbytes TEXT NOT NULL, ethHeight INTEGER NOT NULL, rootChainTxHash TEXT NOT NULL,
    exitableAt INTEGER NOT NULL, active INTEGER)`,
  "in_flight_exits (seq TEXT PRIMARY KEY, hash TEXT NOT NULL, bytes TEXT NOT NULL, ethHeight INTEGER NOT NULL, canonical INTEGER NOT NULL)",
  "piggybacks (exit TEXT, side TEXT, slot INTEGER, PRIMARY KEY (exit, side, slot))",
]

/** Where an event is in the chain. */
export interface At {
  readonly blockNumber: bigint
  readonly transactionIndex: number
  readonly logIndex: number
}

/** Which end of a payment a piggyback is on. */
export type Side = "input" | "output"

type Big = "exitId" | "position" | "amount"
type ExitRow = Omit<ExitProcessor.Exit, Big | "active"> & Record<Big, string> & { readonly active: number | null }
type InFlightRow = { seq: string; hash: Hex; bytes: Hex; ethHeight: number; canonical: number }

/** Text that sorts in chain order. */
const seq = (at: At): string =>
  [at.blockNumber, at.transactionIndex, at.logIndex].map((part) => `${part}`.padStart(12, "0")).join(":")

const toExit = (row: ExitRow): ExitProcessor.Exit => ({
  ...row,
  exitId: BigInt(row.exitId),
  position: BigInt(row.position),
  amount: BigInt(row.amount),
  active: row.active === null ? undefined : row.active === 1,
})

/** The open exits. */
export class Exits extends Effect.Service<Exits>()("plasma/Exits", {
  effect: Effect.gen(function* () {
    const [sql, database] = yield* Effect.all([SqlClient, Database])
    for (const table of TABLES) yield* sql.unsafe(`CREATE TABLE IF NOT EXISTS ${table}`)

    const close = (at: At, position: Position) =>
      sql`DELETE FROM exits WHERE position = ${`${position}`} AND seq < ${seq(at)}`
    const inFlight = (at: At, hash: Hex) => sql`FROM in_flight_exits WHERE hash = ${hash} AND seq < ${seq(at)}`
    const inputsOf = (at: At, hash: Hex) =>
      Effect.map(sql<InFlightRow>`SELECT * ${inFlight(at, hash)}`, ([row]) => (row ? stored(row.bytes).tx.inputs : []))

    const open = Effect.gen(function* () {
      const exits = yield* sql<ExitRow>`SELECT * FROM exits ORDER BY seq`
      const rows = yield* sql<InFlightRow>`SELECT * FROM in_flight_exits ORDER BY seq`
      const slots = (exit: string, side: Side) =>
        Effect.map(
          sql<{ slot: number }>`SELECT slot FROM piggybacks WHERE exit = ${exit} AND side = ${side}`,
          (found) => found.map(({ slot }) => slot),
        )
      const inFlight = yield* Effect.forEach(rows, (row) =>
        Effect.map(
          Effect.all({
            piggybackedInputs: slots(row.seq, "input"),
            piggybackedOutputs: slots(row.seq, "output"),
            includedAt: database.positionOf(row.hash),
          }),
          (more) => ({ ...more, signed: stored(row.bytes), ethHeight: row.ethHeight, canonical: row.canonical === 1 }),
        ),
      )
      return { exits: exits.map(toExit), inFlight }
    })

    return {
      start: (at: At, exit: Omit<ExitProcessor.Exit, "active">) => {
        const text = { exitId: `${exit.exitId}`, position: `${exit.position}`, amount: `${exit.amount}` }
        return sql`INSERT INTO exits ${sql.insert({ ...exit, ...text, seq: seq(at) })}`
      },

      /** Notes what the contract said of an exit when it was first seen. */
      confirm: ({ exitId, ethHeight }: ExitProcessor.Exit, active: boolean) =>
        sql`UPDATE exits SET active = ${Number(active)}
            WHERE exitId = ${`${exitId}`} AND ethHeight = ${ethHeight} AND active IS NULL`,

      /** Ends an exit that paid nothing. */
      close,

      /** An exit that was paid for a spent output has robbed the vault. It stays on record, and active, for ever. */
      finalize: (at: At, position: Position) =>
        Effect.flatMap(database.remove([position]), (removed) =>
          removed > 0
            ? close(at, position)
            : sql`UPDATE exits SET active = 1 WHERE position = ${`${position}`} AND seq < ${seq(at)}`,
        ),

      startInFlight: (at: At, { hash, bytes }: Signed) =>
        sql`INSERT INTO in_flight_exits VALUES (${seq(at)}, ${hash}, ${bytes}, ${Number(at.blockNumber)}, 1)`,

      piggyback: (at: At, hash: Hex, side: Side, slot: number) =>
        sql`INSERT INTO piggybacks SELECT seq, ${side}, ${slot} ${inFlight(at, hash)} ORDER BY seq DESC LIMIT 1`,

      block: (at: At, hash: Hex, side: Side, slot: number) =>
        sql`DELETE FROM piggybacks WHERE side = ${side} AND slot = ${slot} AND exit IN (SELECT seq ${inFlight(at, hash)})`,

      setCanonical: (at: At, hash: Hex, canonical: boolean) =>
        sql`UPDATE in_flight_exits SET canonical = ${Number(canonical)} WHERE seq IN (SELECT seq ${inFlight(at, hash)})`,

      /** Takes an input or output that was paid out from the set. */
      withdraw: (at: At, hash: Hex, side: Side, slot: number) =>
        Effect.gen(function* () {
          if (side === "input") return yield* database.remove((yield* inputsOf(at, hash)).slice(slot, slot + 1))
          const first = yield* database.positionOf(hash)
          return yield* database.remove(first === undefined ? [] : [first + BigInt(slot)])
        }),

      /** Ends an in-flight exit. One that was settled as canonical has used up its inputs. */
      closeInFlight: (at: At, hash: Hex, canonical: boolean) =>
        Effect.gen(function* () {
          if (canonical) yield* database.remove(yield* inputsOf(at, hash))
          yield* sql`DELETE FROM piggybacks WHERE exit IN (SELECT seq ${inFlight(at, hash)})`
          yield* sql`DELETE ${inFlight(at, hash)}`
        }),

      /** An owner's outputs, less those that are exiting. */
      exitable: (owner: Hex) =>
        Effect.zipWith(database.utxosOf(owner), Effect.map(open, ExitProcessor.exiting), (utxos, exiting) =>
          utxos.filter((utxo) => !exiting.has(utxo.position)),
        ).pipe(database.atomically),

      /** All that is needed to judge the exits, as of one moment. */
      world: Effect.gen(function* () {
        const current = yield* open
        const touched = ExitProcessor.exiting(current)
        const world: ExitProcessor.World = {
          ...current,
          unspent: new Set((yield* database.utxos(touched)).keys()),
          spenders: yield* database.spenders(touched),
          nextBlock: (yield* database.topBlock).blknum + BLOCK_INTERVAL,
        }
        return world
      }).pipe(database.atomically),
    }
  }),
}) {}
