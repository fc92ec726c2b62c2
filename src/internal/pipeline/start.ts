/** Puts a pipeline together, and under the supervisor. Listeners, replays, cross-checkers and signals all start here. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import * as Buffer from "./buffer.js"
import type { Failure, HandlerError } from "./error.js"
import * as Fetcher from "./fetcher.js"
import * as Inbox from "./inbox.js"
import * as Meters from "./meters.js"
import type { Joined, Options } from "./open.js"
import * as Processor from "./processor.js"
import { NOT_AN_EFFECT } from "./run.js"
import type { Item } from "./types.js"

/** A pipeline whose fibers have yet to be run. Each of them may be run again after it has failed. */
export interface Pipeline extends Joined {
  readonly state: Readonly<Processor.State>
  /** Ends when the last block is done. */
  readonly processor: Effect.Effect<void, Failure>
  readonly fetcher: Effect.Effect<never, Failure>
  readonly sideInputs: ReadonlyArray<{ readonly name: string; readonly run: Effect.Effect<never, Failure> }>
  /** Has the processor deliver a parked event once more. */
  readonly redeliver: (parked: Inbox.Parked) => Effect.Effect<void, HandlerError>
  /** Whether a restart can mend a failure. */
  readonly classify: (error: Failure) => "outage" | "fatal"
}

/** Makes a pipeline, which is one of its chain's services while the scope is open. Without a label it has no metrics. */
export const make = <I extends Item, E>(
  options: Options<I, E> & { readonly metricLabel?: string | undefined },
): Effect.Effect<Pipeline, OptionError, Scope.Scope> =>
  Effect.map(options.chain.registry.join(options.name, options.coordination, options.role), (registration) => {
    // Items and events only ever go back to the source and the sink that they fit, so their types can be forgotten here.
    const joined = {
      ...(options as unknown as Options<Item, unknown>),
      registration,
      meters: Meters.make(options.metricLabel),
    }
    const [buffer, inbox] = [Buffer.make(), Inbox.make()]
    const { state, run } = Processor.make(joined, buffer, inbox)
    const opened = Watch.until([inbox.changes], () => state.opened)
    return {
      ...joined,
      state,
      processor: run,
      fetcher: Fetcher.run(joined, state, buffer),
      sideInputs: (joined.source.sideInputs ?? []).map(({ name, run }) => ({
        name,
        run: Effect.flatMap(opened, ({ snapshot, checkpoint }) =>
          run(snapshot, Inbox.inlet(inbox, buffer, checkpoint.journal)),
        ),
      })),
      redeliver: (parked) => Inbox.redeliver(inbox, parked),
      classify: (error) => {
        if (error._tag === "StoreError") return error.reason === "unavailable" ? "outage" : "fatal"
        if (error._tag !== "HandlerError" || error.cause === NOT_AN_EFFECT) return "fatal"
        return options.sink.onError === "fail" ? "fatal" : "outage"
      },
    }
  })

/** A pipeline's place in the supervision tree. */
export interface GroupOptions<Status> {
  readonly name: string
  readonly status: Effect.Effect<Status>
  /** Who hears of a failure that no restart can mend: the whole tree, or only the one who awaits the end. */
  readonly fatalTo: "tree" | "caller"
  readonly backoff?: Supervision.BackoffOptions | undefined
  readonly significant?: boolean | undefined
  /** More children of the group. */
  readonly children?: ReadonlyArray<Layer.Layer<never, Failure, Supervision.Supervision>> | undefined
}

/** Runs each fiber of a pipeline as a child of one group, until the scope closes. It gives the wait for the last block. */
export const supervise = <Status>(
  pipeline: Pipeline,
  { name, status, fatalTo, backoff, significant, children = [] }: GroupOptions<Status>,
): Effect.Effect<Effect.Effect<Status, Failure>, Failure, Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const { classify, registration } = pipeline
    const ended = yield* Effect.acquireRelease(Deferred.make<Status, Failure>(), Deferred.interrupt)
    const end = (error: Failure): Effect.Effect<unknown, Failure> => {
      if (fatalTo === "tree") return Effect.zipRight(Deferred.fail(ended, error), Effect.fail(error))
      // The program runs on, and nothing in it may wait for this pipeline to retract.
      registration.reportUnretracted(Number.NEGATIVE_INFINITY, Number.POSITIVE_INFINITY)
      return Deferred.fail(ended, error)
    }
    const child = (
      name: string,
      run: Effect.Effect<unknown, Failure>,
      more?: Partial<Supervision.ChildOptions<Failure>>,
    ) =>
      Supervision.worker({
        name,
        restart: "transient",
        significant: true,
        classify,
        ...more,
        run: Effect.catchIf(run, (error) => classify(error) === "fatal", end),
      })
    const processor = Effect.zipRight(pipeline.processor, Deferred.complete(ended, status))
    yield* Layer.build(
      Supervision.group({
        name,
        // A group that gives up has failed, so a transient one comes back; one whose last block is done does not.
        restart: pipeline.toBlock === undefined && fatalTo === "tree" ? "permanent" : "transient",
        autoShutdown: "any_significant",
        significant,
        inspect: status,
        children: [
          child("handler", processor, { backoff, shutdown: pipeline.sink.graceMillis + 5000 }),
          child("sync", pipeline.fetcher),
          ...pipeline.sideInputs.map(({ name, run }) => child(name, run)),
          ...children,
        ],
      }),
    )
    const halted = Effect.provideService(Supervision.stopped, Supervision.Supervision, yield* Supervision.Supervision)
    return Effect.raceFirst(Deferred.await(ended), Effect.zipRight(halted, Effect.interrupt))
  })
