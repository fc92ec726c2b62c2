import type { SqlClient } from "@effect/sql"
import { expect, it } from "@effect/vitest"
import { Supervision } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { ConfigProvider, Context, Effect, Either, FastCheck as fc, Layer } from "effect"
import type { Hex } from "viem"
import * as Getter from "../../examples/plasma/core/blockGetter.js"
import * as Ledger from "../../examples/plasma/core/ledger.js"
import { ETH } from "../../examples/plasma/core/transaction.js"
import { environment, withKey } from "../../examples/plasma/dev/services.js"
import { FeeFile } from "../../examples/plasma/server/feeFile.js"
import { Payments } from "../../examples/plasma/server/payments.js"
import { Database, stored } from "../../examples/plasma/shared/database.js"
import { Exits } from "../../examples/plasma/watcher/exits.js"
import { A, B, CLAIMER, live, out, recovered, TOKEN } from "./support.js"

const OWNERS = [A, B, CLAIMER]
const settings = withKey({
  RPC_URL: "unused",
  CONTRACT: A,
  FEE_CLAIMER: CLAIMER,
  IGNORE_FEES: "true",
  COMMIT_DELAY: "1 millis",
})
const provider = ConfigProvider.fromMap(new Map(Object.entries(environment(settings))), { pathDelim: "_" })
const database = (service: "server" | "watcher") =>
  Layer.provideMerge(Database.Default(service), SqliteStore.layer({ filename: ":memory:" }))

const [owner, pick] = [fc.constantFrom(...OWNERS), fc.nat(999)]
const payment = fc.record({
  picks: fc.array(pick, { minLength: 1, maxLength: 4 }),
  payees: fc.tuple(owner, owner),
  fee: fc.bigInt(-1n, 3n),
  thief: fc.constantFrom(null, null, null, null, A, B),
})
const step = fc.oneof(
  {
    weight: 2,
    arbitrary: fc.record({ deposit: fc.bigInt(1n, 2n ** 200n), owner, currency: fc.constantFrom(ETH, TOKEN) }),
  },
  { weight: 4, arbitrary: fc.record({ payments: fc.array(payment, { minLength: 1, maxLength: 4 }) }) },
  { weight: 1, arbitrary: fc.record({ exit: pick }) },
  { weight: 1, arbitrary: fc.constant({ block: true }) },
)

const everything = (context: Context.Context<SqlClient.SqlClient | Database>) =>
  Effect.map(Effect.forEach(OWNERS, Context.get(context, Database).utxosOf), (lists) => lists.flat())

it("conserves value over random deposits, payments and exits, on the server and on the watcher", async () => {
  const seen = { accepted: 0, refused: 0, exits: 0 }
  const run = Effect.fnUntraced(function* (steps: Array<any>) {
    const server = yield* Layer.build(
      Payments.Default.pipe(
        Layer.provide(FeeFile.Default),
        Layer.provideMerge(database("server")),
        Layer.provide(Supervision.layer()),
      ),
    )
    const watcher = yield* Layer.build(Layer.provideMerge(Exits.Default, database("watcher")))
    const [ours, theirs, payments] = [
      Context.get(server, Database),
      Context.get(watcher, Database),
      Context.get(server, Payments),
    ]
    const signersOf = new Map<Hex, ReadonlyArray<Hex>>()
    let vault = Ledger.totals([out(A, 0n), out(A, 0n, TOKEN)])
    let depositBlock = 0

    const formAndCompare = Effect.gen(function* () {
      const block = yield* payments.formBlock
      if (block !== undefined) {
        const transactions = (yield* ours.transactions(block.blknum))
          .map(stored)
          .map((one) => ({ ...one, signers: signersOf.get(one.hash) ?? [] }))
        const known = yield* theirs.utxos(transactions.flatMap(({ tx }) => tx.inputs))
        const submission = { ...block, timestamp: 0, ethHeight: 0 }
        yield* theirs.record(yield* Getter.execute(known, submission, transactions, { height: 0, newest: 0 }))
        depositBlock = block.blknum
      }
      const utxos = yield* everything(server)
      expect(Ledger.totals(utxos, Ledger.totals([out(A, 0n), out(A, 0n, TOKEN)]))).toEqual(vault)
      expect(yield* everything(watcher)).toEqual(utxos)
    })

    for (const [index, next] of steps.entries()) {
      if ("block" in next || "exit" in next) yield* formAndCompare
      const utxos = yield* everything(server)
      if ("deposit" in next) {
        const utxo = Ledger.deposited(++depositBlock, out(next.owner, next.deposit, next.currency))
        yield* Effect.all([ours.deposit(utxo), theirs.deposit(utxo)])
        vault = Ledger.totals([utxo], vault)
      } else if ("exit" in next && utxos.length > 0) {
        const utxo = utxos[next.exit % utxos.length]!
        yield* ours.remove([utxo.position])
        yield* Context.get(watcher, Exits).finalize(
          { blockNumber: BigInt(index), transactionIndex: 0, logIndex: 0 },
          utxo.position,
        )
        vault = Ledger.totals([{ ...utxo, amount: -utxo.amount }], vault)
        seen.exits++
      } else if ("payments" in next && utxos.length > 0) {
        // They are made from one view of the set and sent together, so some are double spends.
        const batch = next.payments.map(({ picks, payees, fee, thief }: any) => {
          const inputs = [...new Set<Ledger.Utxo>(picks.map((n: number) => utxos[n % utxos.length]!))]
          const outputs = [...Ledger.totals(inputs)]
            .flatMap(([currency, sum]) => [
              out(payees[0], sum / 3n, currency),
              out(payees[1], sum - sum / 3n - fee, currency),
            ])
            .filter(({ amount }) => amount > 0n)
          const signed = recovered(
            A,
            inputs.map(({ position }) => position),
            outputs,
          )
          return { ...signed, signers: inputs.map((input) => thief ?? input.owner) }
        })
        const send = (one: any) =>
          Effect.either(Effect.tap(payments.submit(one), () => signersOf.set(one.hash, one.signers)))
        const sendable = batch.filter(({ tx }: any) => tx.outputs.length > 0)
        for (const outcome of yield* Effect.forEach(sendable, send, { concurrency: "unbounded" })) {
          seen[Either.isRight(outcome) ? "accepted" : "refused"]++
        }
      }
    }
    yield* formAndCompare
  })

  const conserved = fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 40 }), (steps) =>
    live(function* () {
      yield* Effect.withConfigProvider(run(steps), provider)
    }),
  )
  await fc.assert(conserved, { seed: 9656, numRuns: 15 })
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(20)
})
