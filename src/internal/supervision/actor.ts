/** The body of an actor: a worker that serves one bounded mailbox per attempt. */
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Mailbox from "effect/Mailbox"
import type * as Scope from "effect/Scope"
import * as Options from "../options.js"
import { spawn } from "./children.js"
import type { SupervisionError } from "./error.js"
import { describe } from "./fault.js"
import type { ChildOptions } from "./options.js"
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
export const defaults = { capacity: 1024, timeout: "5 seconds" } as const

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

/** Starts an actor under the nearest supervisor, for as long as the scope is open. */
export const make = <State, E, R>(
  spec: Spec<State, E, R>,
): Effect.Effect<Ref, E | SupervisionError | Options.OptionError, R | Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const actor = spec.name
    const capacity = yield* Options.integer("capacity", spec.capacity ?? defaults.capacity, 1)
    const timeout = yield* Options.millis("timeout", spec.timeout ?? defaults.timeout, 1)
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
    yield* spawn({ ...(spec as ChildOptions<unknown>), start })

    const post = (inbox: Inbox<State, E, R>, name: string, message: unknown, reply?: Reply): Effect.Effect<boolean> => {
      const handler = handlers.get(name)
      return handler === undefined
        ? Effect.dieMessage(`Actor ${Options.quote(actor)} has no handler named ${Options.quote(name)}.`)
        : inbox.mailbox.offer({ handle: (state) => handler(state, message), reply })
    }

    return {
      cast: (name, message) => Effect.suspend(() => (current ? post(current, name, message) : Effect.succeed(false))),
      call: (name, message, options) =>
        Effect.flatMap(Deferred.make<unknown, ActorError>(), (reply) => {
          const inbox = current
          if (inbox === undefined) return new ActorError({ reason: "not-running", actor })
          inbox.callers.add(reply)
          return post(inbox, name, message, reply).pipe(
            Effect.zipRight(Deferred.await(reply)),
            // The timeout must hold in a finalizer too.
            Effect.interruptible,
            Effect.timeoutFail({
              duration: options?.timeout ?? Duration.millis(timeout),
              onTimeout: () => new ActorError({ reason: "timeout", actor }),
            }),
            Effect.ensuring(Effect.sync(() => inbox.callers.delete(reply))),
          )
        }),
    }
  })
