/** Starts a pipeline from contract events to any sink: a listener, a replay or a cross-checker. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { ChainEvent, Change } from "../abi/event.js"
import { Chain } from "../chain/service.js"
import type { Failure } from "../pipeline/error.js"
import * as Pipeline from "../pipeline/start.js"
import type { Sink } from "../pipeline/types.js"
import { type Checked, refuse } from "../shared/options.js"
import * as DeadLetters from "../sinks/deadLetters.js"
import * as Handlers from "../sinks/handlers.js"
import * as Streams from "../sinks/stream.js"
import * as LogSource from "../sources/logs/source.js"
import * as Memory from "../store/memory.js"
import { Store } from "../store/service.js"
import type { Supervision } from "../supervision/api.js"
import { check, type Erased, type Input, type Kind, type Settings, warningsOf } from "./options.js"
import { type Handle, statusOf } from "./status.js"

/** What to start. */
export interface Launch extends Pick<Pipeline.GroupOptions<unknown>, "fatalTo" | "backoff" | "significant"> {
  readonly kind: Kind
  readonly input: Input
  readonly sink: (settings: Settings) => Checked<Sink<ChainEvent>>
  readonly onOmission?: LogSource.OnOmission | undefined
}

/** What starting needs. With a name it needs the Store as well. */
export type Needs = Chain | Supervision

/** The Store, if there is a name to keep a checkpoint under. */
export type StoreIfNamed<Name extends string | undefined> = Name extends string ? Store : never

const greeting = ({ name, route }: Settings, chainId: number, height: number): string => {
  const events = [...new Set(route.selection.events.map((event) => event.name))]
  const what = events.length > 3 ? `${events.length} events` : events.join(", ") || "raw logs"
  return `"${name}" follows ${what}${route.addresses ? "" : " of any contract"} on chain ${chainId}, from block ${height + 1}.`
}

/** Starts it under the supervisor. It runs until it finishes or the scope closes. */
export const start = (launch: Launch): Effect.Effect<Handle, Failure, Needs | Scope.Scope> =>
  Effect.gen(function* () {
    const { kind, input } = launch
    const name = input.name ?? `unnamed-${(yield* Random.nextIntBetween(0, 2 ** 40)).toString(36)}`
    const settings = yield* check(kind, { ...input, name })
    for (const warning of warningsOf(settings)) yield* Effect.logWarning(warning)
    const sink = yield* launch.sink(settings)
    const chain = (yield* Chain).runtime
    const source = yield* LogSource.make(chain, settings, launch.onOmission)
    // The public signatures ask for the Store exactly when there is a name.
    const store =
      input.name === undefined ? yield* Memory.make : Option.getOrUndefined(yield* Effect.serviceOption(Store))
    if (store === undefined) {
      const fix = "Provide SqliteStore.layer({ filename }), or MemoryStore.layer to keep nothing."
      return yield* refuse("name", `"${name}" needs a Store for its checkpoint. ${fix}`)
    }
    if (sink.commit === "transactional" && store.transaction === undefined) {
      return yield* refuse(
        "transactional",
        input.name === undefined
          ? "it needs a name, for the checkpoint that the writes commit with."
          : `the store of "${name}" has no transactions. Provide SqliteStore, PgStore or SqlStore in its place.`,
      )
    }
    if (sink.onError === "park" && sink.deadLetters === undefined) {
      return yield* refuse("onError", `only a named listener can park events. Use "retry", "skip" or "fail".`)
    }
    const pipeline = yield* Pipeline.make({
      ...settings,
      chain,
      store,
      source,
      sink,
      restMillis: settings.chunkSleepMillis,
      role: "listener",
      // Unnamed ones share a label, which keeps the number of series bounded.
      metricLabel: input.name ?? "unnamed",
      onOpen: (chainId, height) =>
        kind === "listener" ? Effect.logInfo(greeting(settings, chainId, height)) : Effect.void,
    })
    const status = Effect.sync(() => statusOf(kind, pipeline))
    const children = sink.onError === "park" ? [DeadLetters.retrier(pipeline)] : []
    return {
      status,
      await: yield* Pipeline.supervise(pipeline, { ...launch, name: `${kind}:${name}`, status, children }),
    }
  })

/** Its events and retractions as a Stream. */
export const stream = (kind: Kind, options: Checked<Erased>): Stream.Stream<Change<ChainEvent>, Failure, Needs> =>
  Streams.stream<ChainEvent, Needs | Scope.Scope>(options._tag === "Right" && options.right.name !== undefined, (own) =>
    Effect.gen(function* () {
      const input = yield* options
      const sink: Launch["sink"] = ({ name }) => Handlers.sink(name, { onUndecodable: input.onUndecodable }, own)
      return (yield* start({ kind, input, sink, fatalTo: "caller" })).await
    }),
  )
