/** One job of a config file: its sink, and the listener, replay or cross-check that feeds it. */
import type { FileSystem } from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type { ChainEvent } from "../../ChainEvent.js"
import { toJsonLine } from "../../ChainEvent.js"
import * as CrossChecker from "../../internal/listener/crossChecker.js"
import * as Listener from "../../internal/listener/start.js"
import type { Handle } from "../../internal/listener/status.js"
import type { Sink } from "../../internal/pipeline/types.js"
import type { OptionError } from "../../internal/shared/options.js"
import * as DeadLetters from "../../internal/sinks/deadLetters.js"
import * as Handlers from "../../internal/sinks/handlers.js"
import type { Failure } from "../../Listener.js"
import type { Store } from "../../Store.js"
import type { Job } from "../config/plan.js"
import type { CliError, Outcome } from "../error.js"
import * as File from "../output/file.js"
import * as Lines from "../output/lines.js"
import * as Stdout from "../output/stdout.js"
import * as Module from "./module.js"
import * as Webhook from "./webhook.js"

/** The handlers of a webhook or a module. */
export type SinkHandlers = Handlers.AnyHandlers & Pick<Sink<ChainEvent>, "ready">

/** Handlers for a sink that takes undecodable logs like any other. */
const posting = (
  post: (event: ChainEvent, removed: boolean) => Effect.Effect<unknown, unknown>,
): Handlers.AnyHandlers => ({
  handler: (event) => post(event, false),
  onUndecodable: (log) => post(log, false),
  onRetract: (event) => post(event, true),
})

/** Checks a job's webhook or loads its module. A job that writes lines has no handlers. */
export const handlersOf = ({ name, sink }: Job): Effect.Effect<SinkHandlers | undefined, OptionError> => {
  if (sink?._tag === "Webhook") {
    return Either.map(Webhook.make(name, sink), ({ post, ready }) => ({ ...posting(post), ready }))
  }
  return sink?._tag === "Module" ? Module.load(name, sink.path) : Effect.succeed(undefined)
}

const outputOf = ({ name, sink }: Job, durable: boolean) =>
  sink?._tag === "File" ? File.open(name, sink.path, durable) : Effect.succeed(Stdout.open(durable))

const crosscheck = (job: Job, given: SinkHandlers | undefined, { write }: Lines.Output) =>
  Effect.gen(function* () {
    const lines = posting((event, removed) =>
      job.sink ? write(Buffer.from(toJsonLine(event, { removed }))) : Effect.void,
    )
    const { handler, onRetract, onUndecodable } = given ?? lines
    const onOmission = (endpoint: string, event: ChainEvent) =>
      Effect.logWarning(`${endpoint} left out log ${event.id} of block ${event.blockNumber}.`)
    const [onError, backoff] = [given ? job.onError : "fail", job.backoff] as const
    return yield* CrossChecker.start(
      { ...job.input, onMissingLog: handler, onRetract, onUndecodable, onOmission, onError, backoff },
      "caller",
    )
  })

/** A listener or a replay that has started. */
export interface Running {
  readonly handle: Handle
  /** Waits for its last block. */
  readonly outcome: Effect.Effect<Outcome, Failure>
}

/** Starts a listener or a replay. Its events go to the handlers, or without any, to the output. */
export const deliver = (
  job: Pick<Job, "kind" | "name" | "input"> & Partial<Job>,
  output: Lines.Output,
  handlers?: SinkHandlers,
): Effect.Effect<Running, Failure, Listener.Needs | Scope.Scope> =>
  Effect.gen(function* () {
    const { kind, name, input, onError, backoff } = job
    const unanswered = new Set<string>()
    const sink: Sink<ChainEvent> = {
      ...(handlers
        ? DeadLetters.withDeadLetters(
            name,
            yield* Handlers.sink(name, { ...handlers, onError, shutdown: input.shutdown }),
          )
        : Lines.sink(name, output)),
      // As a plain event, an undecodable log is retracted too.
      ...(job.sink?._tag === "Webhook" && { undecodable: undefined, ready: handlers?.ready }),
    }
    const handle = yield* Listener.start({
      kind,
      input,
      sink: () => Either.right(sink),
      onOmission: (endpoint, omitted) => Effect.sync(() => omitted ?? unanswered.add(endpoint)),
      backoff,
      fatalTo: "caller",
    })
    return { handle, outcome: Effect.map(handle.await, () => ({ omissions: {}, unanswered: [...unanswered] })) }
  })

/** Starts a job, and gives the Effect that waits for its end. */
export const start = (
  job: Job,
  handlers: SinkHandlers | undefined,
  durable: boolean,
): Effect.Effect<
  Effect.Effect<Outcome, Failure>,
  Failure | CliError,
  Listener.Needs | Store | FileSystem | Scope.Scope
> =>
  Effect.gen(function* () {
    const isCrosscheck = job.kind === "crosschecker"
    const output = yield* outputOf(job, durable && !isCrosscheck)
    const verify = yield* Lines.verifyAtEnd(output)
    const end = isCrosscheck
      ? yield* crosscheck(job, handlers, output)
      : (yield* deliver(job, output, handlers)).outcome
    return Effect.zipLeft(end, verify)
  })
