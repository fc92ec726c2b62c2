/**
 * OTP's gen_server for Effect: a supervised fiber that owns some state and handles one message at a time from a bounded
 * mailbox. A crash loses the state and the mailbox, and fails pending calls at once. The ref stays valid.
 *
 * @module
 */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { NoInfer } from "effect/Types"
import type { OptionError } from "./internal/shared/options.js"
import type { ActorError, CallOptions, Handlers } from "./internal/supervision/actor.js"
import * as internal from "./internal/supervision/actor.js"
import type { ChildOptions, Supervision, SupervisionError } from "./internal/supervision/api.js"

export { ActorError, type CallOptions, defaults, type Handlers, type Result } from "./internal/supervision/actor.js"

/** The messages that an actor takes, each written as a function from the message to its reply. */
export type Protocol = { readonly [name: string]: (message: never) => unknown }

type Arguments<F, Rest extends ReadonlyArray<unknown>> = F extends (message: infer Message) => unknown
  ? undefined extends Message
    ? [message?: Message, ...Rest]
    : [message: Message, ...Rest]
  : never

/** A ref to an actor. It stays valid over restarts. */
export interface Actor<P extends Protocol> {
  /** Sends a message and waits for the reply. A timeout fails the caller, but does not cancel the work. */
  readonly call: <Name extends keyof P & string>(
    name: Name,
    ...rest: Arguments<P[Name], [options?: CallOptions]>
  ) => Effect.Effect<ReturnType<P[Name]>, ActorError>
  /** Sends a message, and waits only for room in the mailbox. Returns false if the actor is down and it was dropped. */
  readonly cast: <Name extends keyof P & string>(name: Name, ...rest: Arguments<P[Name], []>) => Effect.Effect<boolean>
}

type ReplyOf<Result> = "reply" extends keyof Result ? Result["reply"] : undefined

/** The protocol that a set of handlers serves. */
export type ProtocolOf<H> = {
  readonly [Name in keyof H]: H[Name] extends (
    state: never,
    ...message: infer Message
  ) => Effect.Effect<infer Result, unknown, unknown>
    ? (...message: Message) => ReplyOf<Result>
    : never
}

type Outcome<H> = H[keyof H] extends (...args: never) => infer Out ? Out : never
type ErrorOf<H> =
  Outcome<H> extends infer Out ? (Out extends Effect.Effect<unknown, infer E, unknown> ? E : never) : never
type ContextOf<H> =
  Outcome<H> extends infer Out ? (Out extends Effect.Effect<unknown, unknown, infer R> ? R : never) : never

/** An actor's options: those of any supervised child, and these. */
export interface Options<State, H, E, R, R2> extends ChildOptions<NoInfer<E | ErrorOf<H>>>, CallOptions {
  /** The start phase. It gives the first state, and runs again after each restart, in that attempt's Scope. */
  readonly init: Effect.Effect<State, E, R>
  /** One function for each message. If it fails, the actor crashes: to refuse a message, reply with an Either. */
  readonly handlers: H
  /** Runs with the last state when the actor stops or crashes, before the resources of `init` are released. */
  readonly onStop?: ((state: NoInfer<State>) => Effect.Effect<unknown, never, R2>) | undefined
  /** How many messages may wait. Past that, senders wait. */
  readonly capacity?: number | undefined
}

/**
 * Starts an actor under the nearest supervisor and waits for its `init`. It is stopped when the scope closes. To share
 * it as a service, give this to `Layer.scoped` or `Effect.Service`.
 *
 * @example
 * ```ts
 * import { Actor } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const program = Effect.gen(function* () {
 *   const counter = yield* Actor.make({
 *     name: "counter",
 *     init: Effect.succeed(0),
 *     handlers: { add: (total, amount: number) => Effect.succeed({ state: total + amount, reply: total + amount }) },
 *   })
 *   yield* counter.cast("add", 1)
 *   return yield* counter.call("add", 2) // 3
 * })
 * ```
 */
export const make = <State, H extends Handlers<State>, E = never, R = never, R2 = never>(
  options: Options<State, H, E, R, R2>,
): Effect.Effect<
  Actor<ProtocolOf<NoInfer<H>>>,
  NoInfer<E | ErrorOf<H>> | SupervisionError | OptionError,
  NoInfer<R | R2 | ContextOf<H>> | Supervision | Scope.Scope
> =>
  // The body treats all messages alike. Their types, and the handlers' errors and services, are all read from H.
  internal.make(options as unknown as internal.Spec<State, never, never>) as Effect.Effect<never, OptionError>
