/** What the listeners, replayers and transactors of one chain share. */

import * as Effect from "effect/Effect"
import type { Endpoint, Pool } from "../rpc/types.js"
import * as Blocks from "./blocks.js"
import * as Registry from "./coordinator/registry.js"
import * as Extras from "./extras.js"
import * as Finality from "./finality.js"
import type { Depths } from "./forkChoice.js"
import * as Reader from "./logs/getLogs.js"
import * as Tip from "./logs/sharedTip.js"
import * as Synced from "./synced.js"
import * as Tracker from "./tracker.js"

/** The moving parts of one chain. */
export interface Runtime {
  readonly tracker: Tracker.Tracker
  /** The pool for reads of state. */
  readonly synced: Pool
  /** The accounts that have a transactor on this chain. */
  readonly senders: Set<string>
  readonly finality: Finality.Finality
  readonly registry: Registry.Registry
  readonly readerOf: (endpoint: Endpoint) => Reader.Reader
  readonly tip: Tip.Tip
  readonly blocks: Blocks.Blocks
  readonly extras: Extras.Fetch
}

/** A chain's checked options. */
export interface Settings extends Depths {
  readonly pollMillis: number
  readonly finalityFallback: number | undefined
}

/** Makes the parts. Nothing runs until the chain's children do. */
export const make = (pool: Pool, settings: Settings): Effect.Effect<Runtime> =>
  Effect.gen(function* () {
    const tracker = Tracker.make(pool, settings)
    const finality = Finality.make(tracker, settings.pollMillis, settings.finalityFallback)
    const readers = new Map(pool.endpoints.map((endpoint) => [endpoint, Reader.make(endpoint, tracker)]))
    const readerOf = (endpoint: Endpoint): Reader.Reader => readers.get(endpoint) as Reader.Reader
    const [registry, tip] = [Registry.make(tracker, finality), Tip.make(tracker, readerOf)]
    const blocks = yield* Blocks.make(tracker)
    return {
      tracker,
      synced: Synced.make(tracker),
      senders: new Set(),
      finality,
      registry,
      readerOf,
      tip,
      blocks,
      extras: Extras.make(blocks),
    }
  })
