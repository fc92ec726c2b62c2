/** A cross-checker's sink, which passes on only the logs that a foreign listener has not seen, and the stored set of those. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import type { ChainEvent } from "../abi/event.js"
import type { Sink } from "../pipeline/types.js"
import { readHex, readQuantity } from "../shared/hex.js"
import { idOf } from "../shared/log.js"
import { type Checked, refuse } from "../shared/options.js"
import { retryOutage } from "../store/outage.js"
import type { Commit, Entry, Service, StoreError } from "../store/service.js"

/** A log as viem, ethers or a node gives it. */
export interface SeenLog {
  readonly blockNumber: number | bigint | string | null
  readonly blockHash: string | null
  readonly transactionHash: string | null
  readonly logIndex?: number | bigint | string | null | undefined
  /** The name that ethers 6 has for `logIndex`. */
  readonly index?: number | undefined
}

/** The start of the name of every seen-set's record. */
export const PREFIX = "seen:"

const quantity = (value: unknown): number | undefined => readQuantity(typeof value === "bigint" ? Number(value) : value)

/** Each log's id, with its block number as the value. */
export const entriesOf = (option: string, logs: Iterable<SeenLog>): Checked<ReadonlyArray<Entry>> =>
  Either.all(
    [...logs].map((log) => {
      const [blockHash, transactionHash] = [readHex(log.blockHash, 66), readHex(log.transactionHash, 66)]
      const [blockNumber, logIndex] = [quantity(log.blockNumber), quantity(log.logIndex ?? log.index)]
      return blockHash && transactionHash && blockNumber !== undefined && logIndex !== undefined
        ? Either.right({ key: idOf({ blockHash, transactionHash, logIndex }), value: String(blockNumber) })
        : refuse(option, "a log lacks blockNumber, blockHash, transactionHash or logIndex. Pass mined logs only.")
    }),
  )

/** Writes to a seen-set. Its writers do not depend on each other, so one that loses a race simply goes again. */
export const write = (
  store: Service,
  name: string,
  change: Pick<Commit, "put" | "remove">,
): Effect.Effect<void, StoreError> =>
  Effect.flatMap(store.read(PREFIX + name), (stored) => {
    const version = Option.getOrUndefined(stored)?.version ?? 0
    return Effect.catchTag(store.commit({ name: PREFIX + name, version, value: "", ...change }), "ConflictError", () =>
      write(store, name, change),
    )
  })

/** Forgets the logs up to a height. */
const prune = (store: Service, name: string, height: number): Effect.Effect<void, StoreError> =>
  Effect.flatMap(store.entries(PREFIX + name), (entries) => {
    const remove = entries.filter((entry) => Number(entry.value) <= height).map((entry) => entry.key)
    return remove.length === 0 ? Effect.void : write(store, name, { remove })
  })

/** The seen-set is pruned each time the journal's pruned height has risen by this many blocks. */
const PRUNE_EVERY = 100

/** What makes a sink ignore the logs that are `known`, and those in the seen-set of this name if there is a store. */
export const ignoringSeen = (
  name: string,
  store: Service | undefined,
  known: (event: ChainEvent) => boolean,
): Partial<Sink<ChainEvent>> => {
  let prunedAt = Number.NEGATIVE_INFINITY
  return {
    ignores: (event) =>
      known(event) || store === undefined
        ? Effect.succeed(known(event))
        : Effect.map(retryOutage(store.entry(PREFIX + name, event.id)), Option.isSome),
    committed: (prunedHeight) => {
      if (store === undefined || prunedHeight < prunedAt + PRUNE_EVERY) return Effect.void
      prunedAt = prunedHeight
      return Effect.ignoreLogged(prune(store, name, prunedHeight))
    },
  }
}
