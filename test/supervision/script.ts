/** Scripted children: a test tells each when and how to end, and reads what all of them did from one journal. */
import { Supervision } from "chainwarden"
import { Data, Deferred, Effect, Exit, Fiber, Layer, Logger, Scope, TestClock } from "effect"

export class Boom extends Data.TaggedError("Boom")<{ message: string }> {}

export const boom = (message = "boom") => new Boom({ message })

/** Lets every fiber run until it waits, with no time passing. It counts the scheduler's rounds, not real time. */
export const settle = Effect.repeatN(Effect.yieldNow(), 200)

export const pass = (duration: Parameters<typeof TestClock.adjust>[0]) =>
  settle.pipe(Effect.zipRight(TestClock.adjust(duration)), Effect.zipRight(settle))

type Script = Partial<Supervision.ChildOptions<any>> & {
  /** Runs first in each start phase. It is given the number of the attempt, from 1. */
  init?: (attempt: number) => Effect.Effect<unknown, any, any>
  /** Runs when a started attempt ends. */
  cleanup?: Effect.Effect<unknown, never, any>
}

export const script = () => {
  const journal: Array<string> = []
  const ends = new Map<string, Deferred.Deferred<void, unknown>>()
  const attempts = new Map<string, number>()
  const end = (name: string, exit: Exit.Exit<void, unknown>) =>
    Effect.suspend(() => Deferred.done(ends.get(name)!, exit)).pipe(Effect.zipRight(settle))
  return {
    /** A worker that restarts at once, as in OTP, unless it is given a backoff. */
    child: (name: string, { init, cleanup, ...options }: Script = {}): Layer.Layer<never, any, any> =>
      Supervision.worker({
        name,
        backoff: { min: 0 },
        ...options,
        start: Effect.gen(function* () {
          attempts.set(name, (attempts.get(name) ?? 0) + 1)
          if (init && (yield* init(attempts.get(name)!)) === Supervision.ignore) return Supervision.ignore
          const ending = yield* Deferred.make<void, unknown>()
          ends.set(name, ending)
          journal.push(`+${name}`)
          yield* Effect.addFinalizer(() => Effect.map(cleanup ?? Effect.void, () => journal.push(`-${name}`)))
          return Deferred.await(ending)
        }),
      }),
    crash: (name: string, error: unknown = boom()) => end(name, Exit.fail(error)),
    finish: (name: string) => end(name, Exit.void),
    end,
    /** A scoped resource that is no child. */
    resource: (name: string) =>
      Layer.scopedDiscard(
        Effect.acquireRelease(
          Effect.sync(() => journal.push(`+${name}`)),
          () => Effect.sync(() => journal.push(`-${name}`)),
        ),
      ),
    /** What started (+) and ended (-) since this was last asked. */
    seen: () => journal.splice(0).join(" "),
  }
}

/** Launches Layers, each provided with those before it, and gives the test a way into the running tree. */
export const launch = (layers: Array<Layer.Layer<never, any, any>>, options: Supervision.SupervisorOptions = {}) =>
  Effect.gen(function* () {
    const logs: Array<{ level: string; text: string; child: unknown }> = []
    const logger = Logger.make(({ logLevel, message, annotations }) => {
      logs.push({ level: logLevel.label, text: String(message), child: new Map(annotations).get("child") })
    })
    let service: any
    const probe = Layer.effectDiscard(Effect.map(Supervision.Supervision, (found) => (service = found)))
    const fiber = yield* layers
      .reduce((below, layer) => Layer.provide(layer, below), probe)
      .pipe(
        Supervision.launchWith(options),
        Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
        Effect.forkScoped,
      )
    yield* settle
    const ask = <A, E>(effect: Effect.Effect<A, E, any>) =>
      effect.pipe(
        Effect.provideService(Supervision.Supervision, service),
        Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
      )
    const flatten = (node: Supervision.Node): Array<Supervision.Node> =>
      node.children.flatMap((c) => [c, ...flatten(c)])
    const nodes = Effect.suspend(() => Effect.map(ask(Supervision.tree), flatten))
    return {
      fiber,
      logs,
      ask,
      node: (path: string) => Effect.map(nodes, (all) => all.find((node) => node.path === path)!),
      /** Every child in order, as "path state". */
      states: Effect.map(nodes, (all) => all.map((node) => `${node.path.slice(1)} ${node.state}`)),
      refusal: (call: Effect.Effect<unknown, any, any>) => Effect.map(Effect.flip(ask(call)), (error) => error.reason),
      failure: Effect.flip(Fiber.join(fiber)) as Effect.Effect<any>,
      isRunning: () => fiber.unsafePoll() === null,
      stop: Effect.zipRight(Fiber.interruptFork(fiber), settle),
    }
  })

/** Builds a Layer in a scope that the test closes by hand. */
export const open = <A, E, R>(layer: Layer.Layer<A, E, R>) =>
  Effect.gen(function* () {
    const scope = yield* Effect.acquireRelease(Scope.make(), (scope) => Scope.close(scope, Exit.void))
    return { context: yield* Layer.buildWithScope(layer, scope), close: Scope.close(scope, Exit.void) }
  })
