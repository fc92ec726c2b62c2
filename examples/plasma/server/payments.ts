/** Takes payments into the block that is being built, and forms that block. */
import { Supervision } from "chainwarden"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import * as Schema from "effect/Schema"
import * as Ledger from "../core/ledger.js"
import * as Merkle from "../core/merkle.js"
import { BLOCK_INTERVAL } from "../core/position.js"
import type { Recovered } from "../core/transaction.js"
import { Database, stored } from "../shared/database.js"
import { Address } from "../shared/json.js"
import { settings } from "./config.js"
import { FeeFile } from "./feeFile.js"

/** Why a payment was not taken. "busy" and "not-stored" changed nothing either, and may be tried again. */
export type Refusal = Ledger.StatefulError | "busy" | "not-stored"

interface Pending {
  readonly payment: Recovered
  readonly answer: Deferred.Deferred<Ledger.Placed, Refusal>
}

const StoredDraft = Schema.parseJson(
  Schema.Struct({
    blknum: Schema.Int,
    size: Schema.Int,
    fees: Schema.ReadonlyMap({ key: Address, value: Schema.BigInt }),
    claiming: Schema.Boolean,
  }),
)

/** The pending block. Payments that arrive together share one commit, and none is answered before it. */
export class Payments extends Effect.Service<Payments>()("plasma/Payments", {
  scoped: Effect.gen(function* () {
    const [database, fees, { commitDelay, maxPending, feeClaimer }] = yield* Effect.all([Database, FeeFile, settings])
    const inbox = yield* Queue.dropping<Pending>(maxPending)

    const loadDraft = Effect.map(database.get("draft"), (text) =>
      text === undefined ? Ledger.draft(BLOCK_INTERVAL) : Schema.decodeSync(StoredDraft)(text),
    )
    const saveDraft = (draft: Ledger.Draft) => database.set("draft", Schema.encodeSync(StoredDraft)(draft))

    const commit = (payments: ReadonlyArray<Recovered>) =>
      Effect.gen(function* () {
        const known = yield* database.utxos(payments.flatMap(({ tx }) => tx.inputs))
        const result = Ledger.execute(known, yield* loadDraft, payments, yield* fees.policy)
        if (result.accepted.length > 0) yield* Effect.zipRight(database.record(result), saveDraft(result.draft))
        return result.outcomes
      }).pipe(database.atomically)

    const settle = (batch: ReadonlyArray<Pending>) => {
      const answerAll = (outcomes: ReadonlyArray<Either.Either<Ledger.Placed, Refusal>>) =>
        Effect.forEach(batch, ({ answer }, at) => Deferred.complete(answer, outcomes[at] ?? Effect.fail("not-stored")))
      return commit(batch.map(({ payment }) => payment)).pipe(
        Effect.tap(answerAll),
        Effect.onError(() => answerAll([])),
      )
    }

    const nextBatch = Effect.uninterruptibleMask((restore) =>
      Effect.gen(function* () {
        const first = yield* restore(Queue.take(inbox))
        yield* Effect.sleep(commitDelay)
        yield* settle([first, ...(yield* Queue.takeAll(inbox))])
      }),
    )
    yield* Layer.build(Supervision.worker({ name: "payments", run: Effect.forever(nextBatch) }))

    return {
      /** Succeeds once the payment is stored. */
      submit: (payment: Recovered): Effect.Effect<Ledger.Placed, Refusal> =>
        Effect.flatMap(Deferred.make<Ledger.Placed, Refusal>(), (answer) =>
          Effect.flatMap(Queue.offer(inbox, { payment, answer }), (taken) => (taken ? answer : Effect.fail("busy"))),
        ),

      /** Claims the fees and stores the block, unless it is empty. */
      formBlock: Effect.gen(function* () {
        const draft = yield* loadDraft
        if (draft.size === 0) return undefined
        yield* database.record(Ledger.claimFees(draft, feeClaimer))
        const transactions = yield* database.transactions(draft.blknum)
        const block = { blknum: draft.blknum, hash: Merkle.root(transactions.map((bytes) => stored(bytes).unsigned)) }
        yield* database.addBlock({ ...block, timestamp: null })
        yield* saveDraft(Ledger.draft(draft.blknum + BLOCK_INTERVAL))
        return block
      }).pipe(database.atomically),
    }
  }),
}) {}
