/** A listener's `eager` child: hands on logs as any endpoint pushes them. Sync fills in and retracts behind it. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Mailbox from "effect/Mailbox"
import * as Chain from "../chain/forkChoice.js"
import * as Filter from "../chain/logs/filter.js"
import type { RpcError } from "../rpc/error.js"
import { idOf, isRemoved, type Log, readLog } from "../shared/log.js"
import * as Watch from "../shared/watch.js"
import * as Journal from "./journal.js"
import type { Open, Sync } from "./sync.js"

/** More pushes than this are dropped while the handler is busy. Sync brings them later. */
const MAX_WAITING = 10_000

/** Whether a pushed log may be delivered now. Whatever hints at a reorg is left to sync, which retracts first. */
export const isCredible = (sync: Open, log: Log): boolean => {
  const { tracker } = sync.chain
  const [view, { state }] = [tracker.view(), sync.opened.ledger]
  const [head, hash] = [Chain.height(view), Chain.hashAt(view, log.blockNumber)]
  const isNear = state.height >= head - tracker.tipDepth && log.blockNumber <= head + tracker.tipDepth
  const isOnBranch = hash === undefined ? !view.orphans.has(log.blockHash) : hash === log.blockHash
  return isNear && isOnBranch && !Journal.contradicts(state, log)
}

/** Listens for ever. */
export const run = (sync: Sync): Effect.Effect<never> => {
  const { settings } = sync
  const own = { addresses: settings.factory ? undefined : settings.addresses, topics: settings.selection.topics }
  const queries = Filter.queries(own, { maxAddresses: 1000, maxTopics: 1000 })
  /** A delivered log that a node has called removed. Pushes wait until sync has retracted it, or gone on past it. */
  let doubted: { readonly id: string; readonly until: number } | undefined

  const receive = (log: Log, removed: boolean): void => {
    const state = sync.opened?.ledger.state
    if (state === undefined) return
    if (doubted && (!state.events.has(doubted.id) || state.height > doubted.until)) doubted = undefined
    if (removed) {
      if (state.events.has(idOf(log))) doubted ??= { id: idOf(log), until: Math.max(state.height, state.top) + 2 }
      sync.pushed = sync.pushed.filter((waiting) => waiting.blockHash !== log.blockHash)
    } else if (doubted === undefined && sync.pushed.length < MAX_WAITING) sync.pushed.push(log)
  }

  return Effect.gen(function* () {
    const pushing = sync.chain.tracker.pool.endpoints.filter((endpoint) => endpoint.canSubscribe)
    const refusals = yield* Mailbox.make<RpcError>()
    for (const endpoint of pushing) {
      const push = (raw: unknown): void => {
        Either.match(readLog(raw), {
          onLeft: endpoint.noteMalformed,
          onRight: (log) => receive(log, isRemoved(raw)),
        })
        Watch.notify(sync.changes)
      }
      for (const query of queries)
        yield* endpoint.listen(["logs", query], { push, refuse: (error) => refusals.unsafeOffer(error) })
    }
    if (pushing.length === 0) {
      yield* Effect.logWarning(`"${settings.name}" is eager, but no endpoint can push. Add a ws or ipc endpoint.`)
    }
    const warn = (error: RpcError): Effect.Effect<void> =>
      Effect.logWarning(`No eager events from one endpoint. ${error.message}`)
    return yield* Effect.forever(Effect.flatMap(Effect.orDie(refusals.take), warn))
  }).pipe(Effect.scoped)
}
