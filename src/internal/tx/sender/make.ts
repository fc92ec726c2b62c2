/** Builds a transactor: its state, the supervised child that works on it, and the calls that reach that child. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { Chain } from "../../chain/service.js"
import type { OptionError } from "../../options.js"
import type { NoUsableEndpointError } from "../../rpc/error.js"
import { Store } from "../../store/service.js"
import * as Supervision from "../../supervision/api.js"
import * as Watch from "../../watch.js"
import * as Viem from "../viem.js"
import * as Admit from "./admit.js"
import * as Broadcast from "./broadcast.js"
import * as Core from "./core.js"
import { type Desk, type Flight, failure, hashOf, problemOf, unmined } from "./desk.js"
import * as Follow from "./follow.js"
import type { Memo } from "./format.js"
import * as Handle from "./handle.js"
import * as Ledger from "./ledger.js"
import * as Market from "./market.js"
import * as Metrics from "./metrics.js"
import * as Options from "./options.js"
import { checkUnlocked, prepare } from "./prepare.js"
import type { Request, Service, Status } from "./service.js"
import * as Signer from "./signer.js"

/** How a transactor fails: at the start, or for good. */
export type Failure = OptionError | NoUsableEndpointError | Ledger.LedgerError | Supervision.SupervisionError

const REPORTED = 20

const statusOf = (desk: Desk): Status => {
  const open = unmined(desk)
  return {
    _tag: "Transactor",
    name: desk.name,
    address: desk.signer.address,
    nextNonce: desk.nodeCount === undefined ? undefined : Core.nextNonce(desk.flights.keys(), desk.nodeCount),
    pending: open.length,
    mined: desk.flights.size - open.length,
    oldest: open.slice(0, REPORTED).map((flight) => {
      const { nonce, key, offer } = flight.stored
      return { nonce, key, hash: hashOf(flight.stored), feePerGas: offer.price, problem: problemOf(flight) }
    }),
  }
}

const enter = (desk: Desk, phase: Desk["phase"]): Effect.Effect<void> =>
  Effect.sync(() => {
    if (desk.phase !== "closed") desk.phase = phase
    Watch.notify(desk.changes)
  })

/** The child's work. A restart keeps the ledger, so it never takes the record back from another process. */
const work = (
  desk: Desk,
  mailbox: Admit.Mailbox,
): Effect.Effect<unknown, NoUsableEndpointError | Ledger.LedgerError> => {
  let ledger: Ledger.Ledger | undefined
  return Effect.gen(function* () {
    desk.troubles.clear()
    ledger ??= yield* Ledger.open(desk, yield* desk.tracker.pool.chainId)
    yield* ledger.confirm
    yield* enter(desk, "running")
    const owning = Effect.forever(Effect.delay(ledger.confirm, desk.settings.pollInterval))
    const parts = [Admit.run(desk, ledger, mailbox), Broadcast.run(desk, ledger), Follow.run(desk, ledger), owning]
    yield* Effect.all(parts, { concurrency: "unbounded" })
  }).pipe(
    Effect.tapError(() => enter(desk, "closed")),
    Effect.ensuring(enter(desk, "starting")),
  )
}

const serve = (desk: Desk, mailbox: Admit.Mailbox): Service => {
  const { settings, signer } = desk
  let isSignedFor = signer.sign !== undefined

  const running = Watch.until([desk.changes], () => desk.phase !== "starting").pipe(
    Effect.interruptible,
    Effect.timeoutOption(settings.timeout),
    Effect.flatMap(() => {
      if (desk.phase === "running") return Effect.void
      const why = desk.phase === "closed" ? "has stopped" : "is not running, or cannot reach the chain or the store"
      return failure(desk, "not-running", `the transactor ${why}. Nothing was sent.`)
    }),
  )

  const recall = (id: string | number | undefined): Flight | Memo | undefined => {
    if (id === undefined) return undefined
    return typeof id === "number" ? desk.flights.get(id) : (desk.keyed.get(id) ?? desk.memos.get(id))
  }

  const accept = (wanted: Options.Wanted) =>
    Effect.gen(function* () {
      if (!isSignedFor) yield* checkUnlocked(desk)
      isSignedFor = true
      const nonce = yield* Admit.post(desk, mailbox, { _tag: "Send", prepared: yield* prepare(desk, wanted) })
      const subject = recall(wanted.key ?? nonce)
      if (subject === undefined) return yield* failure(desk, "outcome-unknown", "it is no longer on record.", nonce)
      if ("stored" in subject && signer.sign === undefined) {
        const answered = () => hashOf(subject.stored) !== undefined || unmined(desk).some((one) => one.refusal)
        yield* Effect.timeoutOption(Effect.interruptible(Watch.until([desk.changes], answered)), settings.timeout)
      }
      return subject
    })

  const send = (request: Request) =>
    Effect.gen(function* () {
      const wanted = yield* Options.wanted(request, settings, signer.sign !== undefined)
      yield* running
      // A rival with the same key may be what made the estimate revert.
      const subject =
        recall(wanted.key) ??
        (yield* Effect.catchAll(accept(wanted), (error) => {
          const first = recall(wanted.key)
          return first === undefined ? Effect.fail(error) : Effect.succeed(first)
        }))
      const handle = Handle.make(desk, mailbox, subject, wanted.confirmations)
      yield* Effect.annotateCurrentSpan({ nonce: handle.nonce, hash: handle.hash })
      return handle
    }).pipe(Effect.withSpan("Transactor.send", { attributes: { account: signer.address }, captureStackTrace: false }))

  return {
    address: signer.address,
    chainId: desk.tracker.pool.chainId,
    send,
    find: (id) =>
      Effect.map(running, () =>
        Option.map(Option.fromNullable(recall(id)), (one) => Handle.make(desk, mailbox, one, settings.confirmations)),
      ),
    status: Effect.sync(() => statusOf(desk)),
  }
}

/** Starts a transactor. It waits for neither a node nor the store. */
export const make = (
  options: Options.TransactorOptions,
): Effect.Effect<Service, Failure, Chain | Store | Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const settings = yield* Options.settings(options)
    const signer = yield* Signer.make(options.account, settings.timeout)
    const { tracker } = (yield* Chain).runtime
    const name = settings.name ?? signer.address
    const desk: Desk = {
      ...{ name, settings, signer, tracker, store: yield* Store, viem: yield* Viem.load },
      ...{ meter: Metrics.make(name), market: yield* Market.make(tracker), changes: Watch.make() },
      ...{ flights: new Map(), keyed: new Map(), memos: new Map(), troubles: new Map() },
      phase: "starting",
      verified: undefined,
      nodeCount: undefined,
    }
    const mailbox: Admit.Mailbox = new Set()
    const service = serve(desk, mailbox)
    yield* Effect.addFinalizer(() => enter(desk, "closed"))
    yield* Supervision.spawn({
      name: `transactor:${name}`,
      run: work(desk, mailbox),
      classify: () => "fatal",
      inspect: service.status,
    })
    return service
  })
