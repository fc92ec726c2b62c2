/** One job of a config file: its sink, and the sync that feeds it. */
import type { FileSystem } from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type { ChainEvent } from "../../internal/abi/event.js"
import { toLine } from "../../internal/abi/line.js"
import * as Audit from "../../internal/listener/crossChecker.js"
import * as Listener from "../../internal/listener/start.js"
import type { Failure } from "../../internal/pipeline/error.js"
import type { Sink } from "../../internal/pipeline/types.js"
import type { OptionError } from "../../internal/shared/options.js"
import * as DeadLetters from "../../internal/sinks/deadLetters.js"
import * as Handlers from "../../internal/sinks/handlers.js"
import type { Store } from "../../internal/store/service.js"
import type { Job } from "../config/plan.js"
import type { CliError } from "../error.js"
import * as File from "../output/file.js"
import * as Lines from "../output/lines.js"
import * as Stdout from "../output/stdout.js"
import * as Module from "./module.js"
import * as Webhook from "./webhook.js"

/** What a job that has ended says of its endpoints. */
export type Outcome = Pick<Audit.Summary, "omissions" | "unanswered">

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

const audit = (job: Job, given: SinkHandlers | undefined, { write }: Lines.Output) =>
  Effect.gen(function* () {
    const lines = posting((event, removed) => (job.sink ? write(Buffer.from(toLine(event, removed))) : Effect.void))
    const { handler, onRetract, onUndecodable } = given ?? lines
    const onOmission = (endpoint: string, event: ChainEvent) =>
      Effect.logWarning(`${endpoint} left out log ${event.id} of block ${event.blockNumber}.`)
    const [onError, backoff] = [given ? job.onError : "fail", job.backoff] as const
    return yield* Audit.start(
      { ...job.input, onMissingLog: handler, onRetract, onUndecodable, onOmission, onError, backoff },
      "caller",
    )
  })

const deliver = (job: Job, handlers: SinkHandlers | undefined, output: Lines.Output) =>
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
    return Effect.map(handle.await, (): Outcome => ({ omissions: {}, unanswered: [...unanswered] }))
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
    const isAudit = job.kind === "crosschecker"
    const output = yield* outputOf(job, durable && !isAudit)
    const verify = yield* Lines.verifyAtEnd(output)
    const end: Effect.Effect<Outcome, Failure> = yield* isAudit
      ? audit(job, handlers, output)
      : deliver(job, handlers, output)
    return Effect.zipLeft(end, verify)
  })
