/** Builds a transactor: its state, the service that callers use, and the supervised child that does the work. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { Chain } from "../chain/service.js"
import type { NoUsableEndpointError } from "../rpc/error.js"
import * as Deadline from "../shared/deadline.js"
import type { Hex } from "../shared/hex.js"
import { OptionError } from "../shared/options.js"
import * as Viem from "../shared/viem.js"
import * as Watch from "../shared/watch.js"
import { AfterCommit, type ConflictError, Store, type StoreError } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import * as Balance from "./balance.js"
import * as Broadcast from "./broadcast.js"
import * as CatchUp from "./catchUp.js"
import * as Confirmations from "./confirmations.js"
import { TransactionError } from "./error.js"
import { cachedFeeData } from "./fees.js"
import type { IdempotencyRecord } from "./format.js"
import * as Handle from "./handle.js"
import * as L1Fee from "./l1Fee.js"
import * as Metrics from "./metrics.js"
import * as Nonces from "./nonces.js"
import * as Options from "./options.js"
import * as Persistence from "./persistence.js"
import * as Prepare from "./prepare.js"
import * as Relays from "./relays.js"
import * as Reversals from "./reversals.js"
import { type Service, type Status, TypeId } from "./service.js"
import * as Signer from "./signer.js"
import { failure, hashOf, inTime, problemOf, type State, type TrackedTx, takenNonces, unmined } from "./state.js"

const REPORTED = 20
/** While its transactions are unmined, a run of sends shares what was read of the account this recently. */
const ACCOUNT_MAX_AGE_MILLIS = 1000

/** Where every SqlClient keeps its open transaction. It is named by its key, so that sending loads no SQL package. */
const SqlTransaction = Context.GenericTag<unknown>("@effect/sql/SqlClient/TransactionConnection")

const statusOf = (state: State): Status => {
  const open = unmined(state)
  return {
    _tag: "Transactor",
    name: state.name,
    address: state.signer.address,
    nextNonce: state.nodeCount === undefined ? undefined : Nonces.nextNonce(takenNonces(state), state.nodeCount),
    pending: open.length,
    mined: state.transactions.size - open.length,
    balance: state.balance,
    oldest: open.slice(0, REPORTED).map((tx) => {
      const { nonce, key, offer } = tx.stored
      return { nonce, key, hash: hashOf(tx.stored), feePerGas: offer.price, problem: problemOf(state, tx) }
    }),
  }
}

const running = (state: State, left: Deadline.Deadline): Effect.Effect<void, TransactionError> => {
  const started = Watch.until([state.changes], () => state.phase !== "starting")
  return Effect.flatMap(
    Deadline.within(left, started, () => Effect.void),
    () => {
      if (state.phase === "running") return Effect.void
      const why = state.phase === "closed" ? "has stopped" : "is not running, or cannot reach the chain or the store"
      return failure(state, "not-running", `the transactor ${why}. Nothing was sent.`)
    },
  )
}

const isInTransactionOf = (store: Store["Type"]): Effect.Effect<boolean> =>
  Effect.gen(function* () {
    if (Option.isSome(yield* Effect.serviceOption(AfterCommit))) return true
    if (store.isInTransaction !== undefined) return yield* store.isInTransaction
    return store.transaction !== undefined && Option.isSome(yield* Effect.serviceOption(SqlTransaction))
  })

/**
 * A rollback cannot take a payment back. On SQLite, the open transaction also keeps the transactor from the store: the
 * send would time out, be stored after the rollback, and be made once more by each retry.
 */
export const outsideTransaction = (store: Store["Type"], account: Hex): Effect.Effect<void, TransactionError> =>
  Effect.flatMap(isInTransactionOf(store), (isInside) => {
    if (!isInside) return Effect.void
    const detail = "no rollback could take it back. Send after the commit, or enqueue a Task that sends it."
    return new TransactionError({ reason: "in-store-transaction", account, detail })
  })

/** The service of a transactor. `timeout` bounds each call as a whole. */
const makeService = (state: State, mailbox: Nonces.Mailbox, prepare: Prepare.Prepare): Service => {
  const { settings, signer } = state
  let isSignedFor = signer.sign !== undefined
  const caughtUp = CatchUp.make(state)

  const recall = (id: string | number | undefined): TrackedTx | IdempotencyRecord | undefined => {
    if (id === undefined) return undefined
    return typeof id === "number" ? state.transactions.get(id) : (state.byKey.get(id) ?? state.keyRecords.get(id))
  }

  const accept = (valid: Options.ValidRequest, left: Deadline.Deadline, supersedes: IdempotencyRecord | undefined) =>
    Effect.gen(function* () {
      const deadline = valid.cancelAfter && (yield* Clock.currentTimeMillis) + valid.cancelAfter
      if (!isSignedFor) yield* inTime(state, left, Prepare.checkUnlocked(state))
      isSignedFor = true
      yield* inTime(state, left, caughtUp)
      const submit = (maxAgeMillis: number) =>
        Effect.flatMap(inTime(state, left, prepare(valid, maxAgeMillis)), (prepared) =>
          Nonces.post(state, mailbox, { _tag: "Send", prepared: { ...prepared, supersedes, deadline } }, left),
        )
      const nonce = yield* valid.nonce !== undefined || valid.value === "all" || unmined(state).length === 0
        ? submit(0)
        : // The account may have been funded since it was read.
          Effect.catchIf(
            submit(ACCOUNT_MAX_AGE_MILLIS),
            (error) => error._tag === "TransactionError" && error.reason === "insufficient-balance",
            () => submit(0),
          )
      const subject = recall(valid.key ?? nonce)
      if (subject === undefined) return yield* failure(state, "outcome-unknown", "it is no longer on record.", nonce)
      if ("stored" in subject && signer.sign === undefined) {
        const answered = () => hashOf(subject.stored) !== undefined || unmined(state).some((one) => one.refusal)
        yield* Deadline.within(left, Watch.until([state.changes], answered), () => Effect.void)
      }
      return subject
    })

  const sendIf: Service["sendIf"] = (request, check) =>
    Effect.gen(function* () {
      const valid = yield* Options.validate(request, settings, signer.sign !== undefined)
      yield* Options.checkFrom(request.from, signer.address)
      yield* outsideTransaction(state.store, signer.address)
      const left = yield* Deadline.after(settings.timeout)
      yield* running(state, left)
      const settled = valid.retryFailed && valid.key !== undefined ? state.keyRecords.get(valid.key) : undefined
      const failed =
        settled && (yield* inTime(state, left, Handle.hasFailedForGood(state, settled))) ? settled : undefined
      const standing = () => (recall(valid.key) === failed ? undefined : recall(valid.key))
      if (check !== undefined) yield* inTime(state, left, check(standing() !== undefined))
      // A concurrent send with the same key may be what made the estimate revert.
      const subject =
        standing() ??
        (yield* Effect.catchAll(accept(valid, left, failed), (error) => {
          const first = standing()
          return first === undefined ? Effect.fail(error) : Effect.succeed(first)
        }))
      const handle = Handle.make(state, mailbox, subject, valid.confirmations)
      yield* Effect.annotateCurrentSpan({ nonce: handle.nonce, hash: handle.hash })
      return handle
    }).pipe(Effect.withSpan("Transactor.send", { attributes: { account: signer.address }, captureStackTrace: false }))

  return {
    [TypeId]: TypeId,
    address: signer.address,
    chainId: state.tracker.pool.chainId,
    send: (request) => sendIf<never>(request),
    sendIf,
    find: (id) =>
      Effect.gen(function* () {
        yield* running(state, yield* Deadline.after(settings.timeout))
        const found = Option.fromNullable(recall(id))
        return Option.map(found, (one) => Handle.make(state, mailbox, one, settings.confirmations))
      }),
    status: Effect.sync(() => statusOf(state)),
  }
}

/** How a transactor fails: at the start, or for good. */
export type Failure = OptionError | NoUsableEndpointError | StoreError | ConflictError | Supervision.SupervisionError

const enter = (state: State, phase: State["phase"]): Effect.Effect<void> =>
  Effect.sync(() => {
    if (state.phase !== "closed") state.phase = phase
    Watch.notify(state.changes)
  })

/** The child's work. A restart does not claim the record again, so it never takes it back from another process. */
const work = (
  state: State,
  mailbox: Nonces.Mailbox,
): Effect.Effect<unknown, NoUsableEndpointError | StoreError | ConflictError> => {
  let persistence: Persistence.Persistence | undefined
  return Effect.gen(function* () {
    state.problems.clear()
    persistence ??= yield* Persistence.open(state, yield* state.tracker.pool.chainId)
    yield* persistence.confirm
    yield* enter(state, "running")
    const owning = Effect.forever(Effect.delay(persistence.confirm, state.settings.pollInterval))
    const parts = [
      Nonces.run(state, persistence, mailbox),
      Broadcast.run(state, persistence),
      Confirmations.run(state, persistence),
      Reversals.run(state, persistence),
      Balance.run(state),
      owning,
    ]
    yield* Effect.all(parts, { concurrency: "unbounded" })
  }).pipe(
    Effect.tapError(() => enter(state, "closed")),
    Effect.ensuring(enter(state, "starting")),
  )
}

const start = (
  name: string,
  { settings, signer, viem }: Pick<State, "settings" | "signer" | "viem">,
  meter = Metrics.make(name),
): Effect.Effect<Service, Failure, Chain | Store | Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const { tracker, synced, finality } = (yield* Chain).runtime
    const state: State = {
      name,
      settings,
      signer,
      tracker,
      synced,
      finality,
      relays: yield* Relays.open(settings.privateRelays),
      store: yield* Store,
      viem,
      meter,
      suggestedFees: yield* cachedFeeData(synced),
      l1Fee: yield* L1Fee.make(synced, viem),
      minimum: undefined,
      changes: Watch.make(),
      transactions: new Map(),
      byKey: new Map(),
      keyRecords: new Map(),
      problems: new Map(),
      phase: "starting",
      verified: undefined,
      balance: undefined,
      nodeCount: undefined,
      settled: undefined,
    }
    const mailbox: Nonces.Mailbox = new Set()
    const service = makeService(state, mailbox, yield* Prepare.make(state))
    yield* Effect.addFinalizer(() => enter(state, "closed"))
    yield* Supervision.spawn({
      name: `transactor:${name}`,
      run: work(state, mailbox),
      classify: () => "fatal",
      inspect: service.status,
    })
    return service
  })

/** Starts a transactor. It waits for neither a node nor the store. */
export const make = (
  options: Options.TransactorOptions,
  meter?: Metrics.Meter,
): Effect.Effect<Service, Failure, Chain | Store | Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const settings = yield* Options.settings(options)
    const viem = yield* Viem.load
    const signer = yield* Signer.make(options.account, settings.timeout, viem)
    const [{ address }, { senders }] = [signer, (yield* Chain).runtime]
    // The account may have a transactor on another chain, which has its name. A second one on this chain is a mistake.
    const isFirstHere = !senders.has(address)
    if (isFirstHere) {
      senders.add(address)
      yield* Effect.addFinalizer(() => Effect.sync(() => senders.delete(address)))
    }
    const named = (nth: number): ReturnType<typeof start> =>
      Effect.catchIf(
        start(settings.name ?? (nth === 1 ? address : `${address}-${nth}`), { settings, signer, viem }, meter),
        (error) =>
          error instanceof OptionError && error.option === "name" && !settings.name && isFirstHere && nth < 1000,
        () => named(nth + 1),
      )
    return yield* named(1)
  })
