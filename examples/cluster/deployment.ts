/** A whole deployment on loopback: anvil with a steady stream of payments, Postgres, and three replicas. */
import * as Reactivity from "@effect/experimental/Reactivity"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { type Anvil, type AnvilError, account, anvil } from "../support/anvil.js"
import { type Postgres, postgres } from "../support/postgres.js"
import { compile } from "../support/solc.js"
import { type Replica, startReplica } from "./processes.js"

/** The cluster did not do what it promises. */
export class BrokenPromiseError extends Data.TaggedError("BrokenPromiseError")<{ readonly message: string }> {}

/** The tables beside the chain. */
export interface Tally {
  readonly onChain: ReadonlyArray<string>
  readonly payments: ReadonlyArray<string>
  readonly receipts: ReadonlyArray<string>
  /** The sum of the payments on the chain, less the stored balance. */
  readonly imbalance: bigint
}

/** A running deployment. */
export interface Deployment {
  readonly node: Anvil
  readonly server: Postgres
  readonly sql: PgClient.PgClient
  readonly replicas: ReadonlyArray<Replica>
  /** Waits for a new payment to be stored, by another replica than `except`, and gives the replica that stored it. */
  readonly nextWriter: (except?: Replica) => Effect.Effect<Replica, BrokenPromiseError>
  /** Stops the payments, lets the listeners catch up, and reads the chain and the tables. */
  readonly finish: Effect.Effect<Tally, unknown>
}

const SOURCE = `// SPDX-License-Identifier: MIT
pragma solidity ^0.8.0;
contract Till {
  event Paid(uint256 amount);
  receive() external payable { emit Paid(msg.value); }
}`

const TABLES = `
  CREATE TABLE payments (serial BIGSERIAL, event TEXT, replica TEXT);
  CREATE TABLE receipts (event TEXT);
  CREATE TABLE balance AS SELECT 0::numeric AS total`

const PATIENCE = Duration.seconds(90)

type Log = Record<"blockHash" | "transactionHash" | "logIndex" | "data", string>

const deployTill = (node: Anvil, from: string): Effect.Effect<string, unknown> =>
  Effect.gen(function* () {
    const { bytecode } = yield* compile(SOURCE, "Till")
    const hash = yield* node.rpc("eth_sendTransaction", [{ from, data: bytecode }])
    const receipt = yield* node
      .rpc<{ contractAddress: string } | null>("eth_getTransactionReceipt", [hash])
      .pipe(Effect.flatMap(Effect.fromNullable), Effect.retry({ times: 200, schedule: Schedule.spaced("50 millis") }))
    return receipt.contractAddress
  })

/** Whether the tables hold each event of the chain exactly once. */
export const isExact = ({ onChain, payments, receipts, imbalance }: Tally): boolean =>
  onChain.length > 0 && imbalance === 0n && [payments, receipts].every((ids) => ids.join() === onChain.join())

/** Starts everything, and waits until the three replicas have shared out the work. */
export const deploy: Effect.Effect<Deployment, unknown, Scope.Scope> = Effect.gen(function* () {
  const [node, server] = yield* Effect.all([anvil(), postgres()], { concurrency: 2 })
  const sql = yield* Effect.provide(PgClient.make({ url: Redacted.make(server.url) }), Reactivity.layer)
  yield* sql.unsafe(TABLES)
  const from = account().address
  const till = yield* deployTill(node, from)
  const env = { RPC_URL: node.ws, DATABASE_URL: server.url, TILL: till }
  const replicas = yield* Effect.forEach(["a", "b", "c"], (letter) => startReplica(`replica-${letter}`, env))

  /** Asks until there is an answer. A query fails while Postgres restarts. */
  const until = <A>(what: string, ask: Effect.Effect<A | undefined, unknown>): Effect.Effect<A, BrokenPromiseError> =>
    Effect.flatMap(ask, Effect.fromNullable).pipe(
      Effect.retry(Schedule.spaced("100 millis")),
      Effect.timeout(PATIENCE),
      Effect.mapError(() => {
        const logs = replicas.flatMap(({ name, lines }) => lines.slice(-15).map((line) => `${name}: ${line}`))
        return new BrokenPromiseError({ message: [`Waited in vain for ${what}.`, ...logs].join("\n") })
      }),
    )
  const holds = (query: Effect.Effect<ReadonlyArray<unknown>, unknown>) => Effect.map(query, (rows) => rows[0])

  const owners = sql`SELECT 1 FROM chainwarden_cluster_locks HAVING count(DISTINCT address) = 3 AND count(*) = 300`
  yield* until("the replicas to join", holds(owners))

  let paid = 0
  const pay: Effect.Effect<unknown, AnvilError> = Effect.suspend(() =>
    node.rpc("eth_sendTransaction", [{ from, to: till, value: `0x${(++paid).toString(16)}`, gas: "0x10000" }]),
  )
  // A payment that meets a reorg may be refused. Only those on the chain count.
  const payer = yield* Effect.forkScoped(
    Effect.repeat(Effect.ignore(Effect.uninterruptible(pay)), Schedule.spaced("150 millis")),
  )

  const nextWriter: Deployment["nextWriter"] = (except) =>
    Effect.gen(function* () {
      const newest = Effect.map(sql`SELECT coalesce(max(serial), 0) AS serial FROM payments`, (rows) => rows[0]?.serial)
      const after = String(yield* until("Postgres", newest))
      const writers = sql`
        SELECT replica FROM payments WHERE serial > ${after} AND replica <> ${except?.name ?? ""} ORDER BY serial DESC`
      const writer = Effect.map(writers, (rows) => replicas.find(({ name }) => name === rows[0]?.replica))
      return yield* until("a payment to be stored", writer)
    })

  const tally = Effect.gen(function* () {
    const logs = yield* node.rpc<Array<Log>>("eth_getLogs", [{ address: till, fromBlock: "0x0" }])
    const ids = (table: string) =>
      Effect.map(sql`SELECT event FROM ${sql(table)}`, (rows) => rows.map((row) => String(row.event)).sort())
    const [balance] = yield* sql`SELECT total FROM balance`
    return {
      onChain: logs.map((log) => `${log.blockHash}:${log.transactionHash}:${Number(log.logIndex)}`).sort(),
      payments: yield* ids("payments"),
      receipts: yield* ids("receipts"),
      imbalance: logs.reduce((sum, log) => sum + BigInt(log.data), 0n) - BigInt(String(balance?.total)),
    }
  })

  const finish = Effect.gen(function* () {
    yield* Fiber.interrupt(payer)
    const caughtUp = Effect.flatMap(node.rpc<string>("eth_blockNumber"), (head) =>
      holds(sql`
        SELECT 1 FROM chainwarden_records WHERE name = 'checkpoint:receipts'
          AND (value::json ->> 'height')::int = ${Number(head)}`),
    )
    yield* node.rpc("evm_mine")
    yield* until("the listeners to catch up", caughtUp)
    return yield* tally
  })

  return { node, server, sql, replicas, nextWriter, finish }
})
