/** A cross-checker that stands alone: it reads every endpoint, and reports what a foreign listener has not seen. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { ChainEvent } from "../abi/event.js"
import { retryOutage } from "../store/outage.js"
import { Store } from "../store/service.js"
import type { Consumer } from "./consumer.js"
import * as Engine from "./engine.js"
import type { Failure } from "./error.js"
import { type AnyHandlers, consumerOf } from "./handlers.js"
import * as Seen from "./seen.js"
import { type CrosscheckOptions, crosscheckDefaults } from "./settings.js"

/** A cross-checker's options, with their event and context types erased. */
export type Input = Engine.Launch["input"] &
  CrosscheckOptions &
  Omit<AnyHandlers, "handler" | "crosscheck"> & {
    readonly seen?: Iterable<Seen.SeenLog> | undefined
    readonly onMissingLog?: AnyHandlers["handler"]
    readonly onOmission?: ((endpoint: string, event: ChainEvent) => Effect.Effect<void>) | undefined
  }

/** What a cross-check came to. */
export interface Summary {
  readonly fromBlock: bigint
  readonly toBlock: bigint
  /** How many logs went to `onMissingLog`. */
  readonly missing: number
  /** For each endpoint that left out logs which another gave: how many. */
  readonly omissions: Readonly<Record<string, number>>
  /** The endpoints that did not answer for some of the blocks. */
  readonly unanswered: ReadonlyArray<string>
}

/** The seen-set is pruned each time the journal's floor has risen by this many blocks. */
const PRUNE_EVERY = 100

const warn = (event: ChainEvent): Effect.Effect<void> =>
  Effect.logWarning(`Log ${event.id} of block ${event.blockNumber} was not seen. Set onMissingLog to handle it.`)

/** Starts a cross-checker, and gives the Effect that waits for its end. */
export const start = (
  input: Input,
  fatalTo: Engine.Launch["fatalTo"],
): Effect.Effect<Effect.Effect<Summary, Failure>, Failure, Engine.Needs | Scope.Scope> =>
  Effect.gen(function* () {
    const given = new Set((yield* Seen.entriesOf("seen", input.seen ?? [])).map((entry) => entry.key))
    const store = input.name === undefined ? undefined : Option.getOrUndefined(yield* Effect.serviceOption(Store))
    const [omissions, unanswered] = [new Map<string, number>(), new Set<string>()]
    let prunedAt = Number.NEGATIVE_INFINITY

    const hooks = (name: string): Partial<Consumer> => ({
      passesOver: (event) =>
        given.has(event.id) || store === undefined
          ? Effect.succeed(given.has(event.id))
          : retryOutage(Seen.has(store, name, event.id)),
      witnessed: (endpoint, omitted) => {
        if (omitted === undefined) return Effect.sync(() => unanswered.add(endpoint))
        omissions.set(endpoint, (omissions.get(endpoint) ?? 0) + omitted.length)
        return Effect.forEach(omitted, (event) => input.onOmission?.(endpoint, event) ?? Effect.void)
      },
      committed: (floor) => {
        if (store === undefined || floor < prunedAt + PRUNE_EVERY) return Effect.void
        prunedAt = floor
        return Effect.ignoreLogged(Seen.prune(store, name, floor))
      },
    })
    const handlers = { ...input, crosscheck: undefined, handler: input.onMissingLog ?? warn }
    const handle = yield* Engine.start({
      kind: "crosschecker",
      input: { ...input, crosscheck: input, finalityMargin: input.delayBlocks ?? crosscheckDefaults.delayBlocks },
      consumer: (name) => Either.map(consumerOf(name, handlers), (consumer) => ({ ...consumer, ...hooks(name) })),
      backoff: input.backoff,
      fatalTo,
    })
    return Effect.map(handle.await, (status) => ({
      fromBlock: status.fromBlock ?? 0n,
      toBlock: status.toBlock ?? 0n,
      missing: status.delivered,
      omissions: Object.fromEntries(omissions),
      unanswered: [...unanswered],
    }))
  })
