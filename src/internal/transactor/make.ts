/** Builds a transactor: its state, and the supervised child that works on it. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { Chain } from "../chain/service.js"
import type { NoUsableEndpointError } from "../rpc/error.js"
import type { OptionError } from "../shared/options.js"
import * as Viem from "../shared/viem.js"
import * as Watch from "../shared/watch.js"
import { type ConflictError, Store, type StoreError } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import * as Admit from "./admit.js"
import * as Broadcast from "./broadcast.js"
import type { Desk } from "./desk.js"
import * as Follow from "./follow.js"
import * as Ledger from "./ledger.js"
import * as Market from "./market.js"
import * as Metrics from "./metrics.js"
import * as Options from "./options.js"
import { serve } from "./serve.js"
import type { Service } from "./service.js"
import * as Signer from "./signer.js"

/** How a transactor fails: at the start, or for good. */
export type Failure = OptionError | NoUsableEndpointError | StoreError | ConflictError | Supervision.SupervisionError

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
      name,
      settings,
      signer,
      tracker,
      store: yield* Store,
      viem: yield* Viem.load,
      meter: Metrics.make(name),
      market: yield* Market.make(tracker),
      changes: Watch.make(),
      flights: new Map(),
      keyed: new Map(),
      memos: new Map(),
      troubles: new Map(),
      phase: "starting",
      verified: undefined,
      nodeCount: undefined,
      settled: undefined,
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
