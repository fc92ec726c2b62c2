/** Steps that run round a task's handler. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import * as Predicate from "effect/Predicate"
import type * as Types from "effect/Types"
import { awaited } from "../shared/awaited.js"
import * as Check from "../shared/options.js"

/** What a handler, a hook or a step knows of its job. */
export interface JobContext<out Value = undefined> {
  readonly task: string
  readonly key: string
  /** 1, and one more after each failure. */
  readonly attempt: number
  /** What the middleware before passed on. */
  readonly value: Value
}

/** Returned from `before`: the job is done, and neither the later steps nor the handler run. */
export const stop: unique symbol = Symbol.for("chainwarden/Task/stop")

/** The type of `stop`. */
export type Stop = typeof stop

/** The value after a step whose `before` gives `Out`. */
export type Passed<In, Out> = Out extends Stop ? never : Out extends void ? In : Out

/** One step of middleware. A failure in either half fails the attempt. */
export interface Step<Payload, In, Out, E = never, R = never, E2 = never, R2 = never> {
  /** Gives a value to pass on, nothing to pass on the value that it got, or `stop`. */
  readonly before?: ((payload: Payload, job: JobContext<In>) => Effect.Effect<Out, E, R>) | undefined
  /** Gets the end of the later steps and the handler, which is a success with `stop` if one of them stopped. */
  readonly after?:
    | ((
        exit: Exit.Exit<unknown, unknown>,
        payload: Payload,
        job: JobContext<Passed<In, NoInfer<Out>>>,
      ) => Effect.Effect<unknown, E2, R2>)
    | undefined
}

const TypeId: unique symbol = Symbol.for("chainwarden/Task/Middleware")

/** Steps in order, which hand the handler a `Value`. */
export interface Middleware<in Payload, out Value, out E, out R> {
  readonly [TypeId]: {
    readonly _Payload: Types.Contravariant<Payload>
    readonly _Value: Types.Covariant<Value>
    readonly _E: Types.Covariant<E>
    readonly _R: Types.Covariant<R>
  }
  /** @internal What is wrong with the steps, if anything. */
  readonly checked: Check.Checked<unknown>
  /** @internal Runs the steps round `inner`. */
  readonly run: <A, E2, R2>(
    payload: Payload,
    job: JobContext,
    inner: (job: JobContext<Value>) => Effect.Effect<A, E2, R2>,
  ) => Effect.Effect<A | Stop, E | E2, R | R2>
  /** These steps, and then one more. */
  readonly use: <Payload2 = Payload, Out = void, E2 = never, R2 = never, E3 = never, R3 = never>(
    step: Step<Payload2, Value, Out, E2, R2, E3, R3>,
  ) => Middleware<Payload & Payload2, Passed<Value, Out>, E | E2 | E3, R | R2 | R3>
}

const runStep = <Payload, In, Out, E, R, E2, R2, A, E3, R3>(
  { before, after }: Step<Payload, In, Out, E, R, E2, R2>,
  payload: Payload,
  job: JobContext<In>,
  inner: (job: JobContext<Passed<In, Out>>) => Effect.Effect<A, E3, R3>,
): Effect.Effect<A | Stop, E | E2 | E3, R | R2 | R3> =>
  Effect.gen(function* () {
    const out = before === undefined ? undefined : yield* awaited(before(payload, job))
    if (out === stop) return stop
    const next = (out === undefined ? job : { ...job, value: out }) as JobContext<Passed<In, Out>>
    const exit = yield* Effect.exit(Effect.suspend(() => inner(next)))
    if (after === undefined) return yield* exit
    return yield* Exit.zipLeft(exit, yield* Effect.exit(Effect.suspend(() => awaited(after(exit, payload, next)))))
  })

const NAMES: Check.Names<Step<unknown, unknown, unknown>> = { before: true, after: true }

const checkStep = (step: { readonly before?: unknown; readonly after?: unknown }): Check.Checked<unknown> =>
  Either.all([
    Check.known(step ?? null, NAMES, "middleware"),
    Check.optional("middleware.before", step?.before, Check.callback),
    Check.optional("middleware.after", step?.after, Check.callback),
  ])

const variance = { _Payload: identity, _Value: identity<never>, _E: identity<never>, _R: identity<never> }

const make = <Payload, Value, E, R>(
  checked: Check.Checked<unknown>,
  run: Middleware<Payload, Value, E, R>["run"],
): Middleware<Payload, Value, E, R> => ({
  [TypeId]: variance,
  checked,
  run,
  use: (step) =>
    make(Either.all([checked, checkStep(step)]), (payload, job, inner) =>
      run(payload, job, (reached) => runStep(step, payload, reached, inner)),
    ),
})

/** No steps. */
export const none: Middleware<unknown, undefined, never, never> = make(Either.void, (_, job, inner) => inner(job))

/** Whether a value was made by `use`. */
export const isMiddleware: (value: unknown) => boolean = Predicate.hasProperty(TypeId)
