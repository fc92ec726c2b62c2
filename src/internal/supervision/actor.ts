/** The body of an actor: a worker that serves one bounded mailbox per attempt. */
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Deferred from "effect/Deferred"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Mailbox from "effect/Mailbox"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import * as Options from "../shared/options.js"
import { spawn } from "./children.js"
import { describe } from "./describe.js"
import type { SupervisionError } from "./error.js"
import { CHILD, type ChildOptions, known } from "./options.js"
import type { Supervision } from "./state.js"

/** A call got no reply. Only with "not-running" is it certain that the message was not handled. */
export class ActorError extends Data.TaggedError("ActorError")<{
  readonly reason: "timeout" | "crashed" | "stopped" | "not-running"
  readonly actor: string
  readonly cause?: unknown
}> {
  override get message(): string {
    const problem = {
      timeout: "did not reply in time, and may still handle the message. Raise the call's timeout.",
      crashed: `crashed before it replied: ${describe(this.cause)}`,
      stopped: "stopped before it replied.",
      "not-running": "is stopped or restarting. Call again once it runs.",
    }[this.reason]
    return `Actor ${Options.quote(this.actor)} ${problem}`
  }
}

/** What a handler returns. */
export interface Result<State> {
  /** The state for the next message. */
  readonly state: State
  /** The answer to a `call`. A `cast` drops it. */
  readonly reply?: unknown
  /** Ends the actor cleanly after the reply. A permanent actor then starts again. */
  readonly stop?: boolean | undefined
}

/** An actor's handlers, by the name of the message. */
export type Handlers<State> = {
  readonly [name: string]: (state: State, message: never) => Effect.Effect<Result<State>, unknown, unknown>
}

/** The options of one call. */
export interface CallOptions {
  /** How long to wait, for room in the mailbox and the reply together. */
  readonly timeout?: Duration.DurationInput | undefined
}

/** The value of each option that is left out. */
export const defaults: { readonly capacity: number; readonly timeout: Duration.DurationInput } = {
  capacity: 1024,
  timeout: "5 seconds",
}

/** An actor's options, without the types of its messages. */
export interface Spec<State, E, R> extends ChildOptions<E>, CallOptions {
  readonly init: Effect.Effect<State, E, R>
  readonly handlers: Readonly<Record<string, (state: State, message: unknown) => Effect.Effect<Result<State>, E, R>>>
  readonly onStop?: ((state: State) => Effect.Effect<unknown, never, R>) | undefined
  readonly capacity?: number | undefined
}

/** An actor's ref, without the types of its messages. */
export interface Ref {
  readonly call: (name: string, message?: unknown, options?: CallOptions) => Effect.Effect<unknown, ActorError>
  readonly cast: (name: string, message?: unknown) => Effect.Effect<boolean>
}

type Reply = Deferred.Deferred<unknown, ActorError>

interface Envelope<State, E, R> {
  readonly handle: (state: State) => Effect.Effect<Result<State>, E, R>
  readonly reply: Reply | undefined
}

interface Inbox<State, E, R> {
  readonly mailbox: Mailbox.Mailbox<Envelope<State, E, R>>
  readonly callers: Set<Reply>
}

const CALL: Options.Names<CallOptions> = { timeout: true }
const SPEC: Options.Names<Spec<never, never, never>> = {
  ...CHILD,
  ...CALL,
  init: true,
  handlers: true,
  onStop: true,
  capacity: true,
}

const check = <State, E, R>(spec: Spec<State, E, R>): Options.Checked<{ capacity: number; timeout: number }> =>
  Either.gen(function* () {
    yield* known(spec, SPEC)
    if (!Effect.isEffect(spec.init)) yield* Options.refuse("init", "it must be an Effect that gives the first state.")
    if (!Predicate.isRecord(spec.handlers))
      yield* Options.refuse("handlers", "give an object with a function for each message.")
    for (const [name, handler] of Object.entries(spec.handlers)) yield* Options.callback(`handlers.${name}`, handler)
    yield* Options.optional("onStop", spec.onStop, Options.callback)
    return {
      capacity: yield* Options.integer("capacity", spec.capacity ?? defaults.capacity, 1),
      timeout: yield* Options.millis("timeout", spec.timeout ?? defaults.timeout, 1),
    }
  })

/** Starts an actor under the nearest supervisor, for as long as the scope is open. */
export const make = <State, E, R>(
  spec: Spec<State, E, R>,
): Effect.Effect<Ref, E | SupervisionError | Options.OptionError, R | Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const { capacity, timeout } = yield* check(spec)
    const actor = spec.name
    const handlers = new Map(Object.entries(spec.handlers))
    let current: Inbox<State, E, R> | undefined

    const close = (inbox: Inbox<State, E, R>, exit: Exit.Exit<unknown, unknown>): Effect.Effect<unknown> => {
      if (current === inbox) current = undefined
      const error =
        Exit.isFailure(exit) && !Cause.isInterruptedOnly(exit.cause)
          ? new ActorError({ reason: "crashed", actor, cause: Cause.squash(exit.cause) })
          : new ActorError({ reason: "stopped", actor })
      for (const caller of [...inbox.callers]) Deferred.unsafeDone(caller, Exit.fail(error))
      return inbox.mailbox.shutdown
    }

    const start = Effect.gen(function* () {
      let state = yield* spec.init
      yield* Effect.addFinalizer(() => spec.onStop?.(state) ?? Effect.void)
      const inbox = yield* Effect.acquireRelease(
        Effect.map(Mailbox.make<Envelope<State, E, R>>(capacity), (mailbox) => ({
          mailbox,
          callers: new Set<Reply>(),
        })),
        close,
      )
      current = inbox
      return Effect.gen(function* () {
        for (;;) {
          const { handle, reply } = yield* Effect.orDie(inbox.mailbox.take)
          const result = yield* handle(state)
          state = result.state
          if (reply !== undefined) yield* Deferred.succeed(reply, result.reply)
          if (result.stop) return
        }
      }).pipe(
        // Callers hear of the end at once, ahead of any finalizer that a handler added.
        Effect.onExit((exit) => close(inbox, exit)),
      )
    })
    const child = Struct.omit(spec, "init", "handlers", "onStop", "capacity", "timeout") as ChildOptions<unknown>
    yield* spawn({ ...child, start })

    const post = (inbox: Inbox<State, E, R>, name: string, message: unknown, reply?: Reply): Effect.Effect<boolean> => {
      const handler = handlers.get(name)
      return handler === undefined
        ? Effect.dieMessage(`Actor ${Options.quote(actor)} has no handler named ${Options.quote(name)}.`)
        : inbox.mailbox.offer({ handle: (state) => handler(state, message), reply })
    }

    const ask = (name: string, message: unknown, duration: number): Effect.Effect<unknown, ActorError> =>
      Effect.flatMap(Deferred.make<unknown, ActorError>(), (reply) => {
        const inbox = current
        if (inbox === undefined) return new ActorError({ reason: "not-running", actor })
        inbox.callers.add(reply)
        return post(inbox, name, message, reply).pipe(
          Effect.zipRight(Deferred.await(reply)),
          // The timeout must hold in a finalizer too.
          Effect.interruptible,
          Effect.timeoutFail({ duration, onTimeout: () => new ActorError({ reason: "timeout", actor }) }),
          Effect.ensuring(Effect.sync(() => inbox.callers.delete(reply))),
        )
      })

    return {
      cast: (name, message) => Effect.suspend(() => (current ? post(current, name, message) : Effect.succeed(false))),
      call: (name, message, options) => {
        if (options === undefined) return ask(name, message, timeout)
        // Like an unknown message, a bad option here is a defect of the caller.
        const duration = Either.flatMap(Options.known(options, CALL), () =>
          Options.millis("timeout", options.timeout ?? timeout),
        )
        return Effect.flatMap(Effect.orDie(duration), (duration) => ask(name, message, duration))
      },
    }
  })
