/** A cross-checker that stands alone: it reads every endpoint, and reports what a foreign listener has not seen. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { ChainEvent } from "../abi/event.js"
import type { Failure } from "../pipeline/error.js"
import * as Handlers from "../sinks/handlers.js"
import * as Seen from "../sinks/missingLogs.js"
import { type CrosscheckOptions, defaults } from "../sources/logs/crossCheck.js"
import { Store } from "../store/service.js"
import type * as Options from "./options.js"
import * as Listener from "./start.js"

/** A cross-checker's options, with their event and context types erased. */
export type Input = Options.Input &
  CrosscheckOptions &
  Omit<Handlers.AnyHandlers, "handler" | "crosscheck"> & {
    readonly seen?: Iterable<Seen.SeenLog> | undefined
    readonly onMissingLog?: Handlers.AnyHandlers["handler"]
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

const warn = (event: ChainEvent): Effect.Effect<void> =>
  Effect.logWarning(`Log ${event.id} of block ${event.blockNumber} was not seen. Set onMissingLog to handle it.`)

/** Starts a cross-checker, and gives the Effect that waits for its end. */
export const start = (
  input: Input,
  fatalTo: Listener.Launch["fatalTo"],
): Effect.Effect<Effect.Effect<Summary, Failure>, Failure, Listener.Needs | Scope.Scope> =>
  Effect.gen(function* () {
    const given = new Set((yield* Seen.entriesOf("seen", input.seen ?? [])).map((entry) => entry.key))
    const store = input.name === undefined ? undefined : Option.getOrUndefined(yield* Effect.serviceOption(Store))
    const [omissions, unanswered] = [new Map<string, number>(), new Set<string>()]
    const handlers = { ...input, crosscheck: undefined, handler: input.onMissingLog ?? warn }
    const handle = yield* Listener.start({
      kind: "crosschecker",
      input: { ...input, crosscheck: input, finalityMargin: input.delayBlocks ?? defaults.delayBlocks },
      sink: ({ name, crosscheck }) =>
        Handlers.sink(
          name,
          handlers,
          Seen.ignoringSeen(name, store, (event) => given.has(event.id) || crosscheck?.ignores(event) === true),
        ),
      onOmission: (endpoint, omitted) => {
        if (omitted === undefined) return Effect.sync(() => unanswered.add(endpoint))
        omissions.set(endpoint, (omissions.get(endpoint) ?? 0) + omitted.length)
        return Effect.forEach(omitted, (event) => input.onOmission?.(endpoint, event) ?? Effect.void)
      },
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
