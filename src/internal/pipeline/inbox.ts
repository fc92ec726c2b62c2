/** The only way into the processor for fibers other than the fetcher: pushes, cross-check finds and parked events. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Watch from "../shared/watch.js"
import type { StoreError } from "../store/service.js"
import * as Buffer from "./buffer.js"
import type { HandlerError } from "./error.js"
import type { Journal } from "./journal.js"
import type { Inlet, Item } from "./types.js"

/** A parked event that is to be delivered once more. */
export interface Parked {
  readonly id: string
  readonly item: Item
  readonly event: unknown
  /** Whether its dead letter still stands for it. A reorg may have withdrawn that meanwhile. */
  readonly isStillParked: Effect.Effect<boolean, StoreError>
}

/** What waits for the processor. It outlives a restart of any fiber. */
export interface Inbox {
  readonly changes: Watch.Watch
  pushed: Array<Item>
  /** Items that a cross-check found. */
  missing: ReadonlyArray<Item>
  /** The height up to which `missing` is complete. */
  checkedThrough: number
  /** Each with the place for its handler's result. */
  readonly parked: Map<Parked, Deferred.Deferred<void, HandlerError>>
}

/** More pushes than this are dropped while the sink is busy. The fetcher brings them later. */
const MAX_PUSHED = 10_000

/** An inbox with nothing in it. */
export const make = (): Inbox => ({
  changes: Watch.make(),
  pushed: [],
  missing: [],
  checkedThrough: -1,
  parked: new Map(),
})

/** The inbox as a side input sees it. */
export const inlet = (inbox: Inbox, buffer: Buffer.Buffer, journal: Journal): Inlet<Item> => {
  /** A delivered item that a node took back. Pushes are dropped until it is retracted, or the chain has gone on. */
  let withdrawn: { readonly item: Item; readonly until: number } | undefined
  const isWithdrawn = (): boolean =>
    withdrawn !== undefined &&
    journal.blocks.has(withdrawn.item.blockHash) &&
    journal.position.height <= withdrawn.until
  /** A cross-check that began before the last reset may be of another branch. */
  let generation = 0
  return {
    push: (item) => {
      if (isWithdrawn() || inbox.pushed.length >= MAX_PUSHED) return
      inbox.pushed.push(item)
      Watch.notify(inbox.changes)
    },
    withdraw: (item) => {
      if (!isWithdrawn()) withdrawn = { item, until: Math.max(journal.position.height, journal.top) + 2 }
      inbox.pushed = inbox.pushed.filter(({ blockHash }) => blockHash !== item.blockHash)
    },
    checkedThrough: () => inbox.checkedThrough,
    checked: ({ from, to }, missing) => {
      if (generation !== buffer.generation) return
      inbox.missing = [...inbox.missing, ...missing]
      if (inbox.checkedThrough === from - 1) inbox.checkedThrough = to
      Watch.notify(inbox.changes)
    },
    restartOnReset: (effect) =>
      Buffer.perGeneration(buffer, (current) => {
        generation = current
        return effect
      }),
  }
}

/** Has the processor deliver a parked event, and waits. If the processor restarts meanwhile, it begins again. */
export const redeliver = (inbox: Inbox, parked: Parked): Effect.Effect<void, HandlerError> =>
  Effect.acquireUseRelease(
    Effect.tap(Deferred.make<void, HandlerError>(), (result) => {
      inbox.parked.set(parked, result)
      Watch.notify(inbox.changes)
    }),
    Deferred.await,
    () => Effect.sync(() => inbox.parked.delete(parked)),
  )
