/** What the stores on servers have in common when they are opened. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Check from "../shared/options.js"
import { StoreError } from "./error.js"

/** Whether opening a database that holds no store makes one. Commands that only look after a store say no. */
export class MayCreate extends Context.Reference<MayCreate>()("chainwarden/MayCreate", {
  defaultValue: (): boolean => true,
}) {}

/** The failure where there is no store, and none may be made. */
export const absent = (): StoreError =>
  new StoreError({ reason: "cannot-open", detail: "it holds no chainwarden store, and was left untouched" })

/** Repeats a step of opening, with a warning each time, for as long as the database is locked or unreachable. */
export const whileUnavailable = <A, R>(step: Effect.Effect<A, StoreError, R>): Effect.Effect<A, StoreError, R> =>
  step.pipe(
    Effect.tapError((error) => (error.reason === "unavailable" ? Effect.logWarning(error.message) : Effect.void)),
    Effect.retry({
      while: (error) => error.reason === "unavailable",
      schedule: Schedule.jittered(Schedule.union(Schedule.exponential(100), Schedule.spaced("5 seconds"))),
    }),
  )

/** `whileUnavailable` for a resource. What a failed attempt acquired is released before the next. */
export const acquireWhenAvailable = <A>(
  acquire: Effect.Effect<A, StoreError, Scope.Scope>,
): Effect.Effect<A, StoreError, Scope.Scope> =>
  Effect.scopeWith((scope) => Scope.fork(scope, ExecutionStrategy.sequential)).pipe(
    Effect.flatMap((attempt) =>
      Effect.onExit(Scope.extend(acquire, attempt), (exit) =>
        exit._tag === "Failure" ? Scope.close(attempt, exit) : Effect.void,
      ),
    ),
    whileUnavailable,
  )

/** Says in an error which server it is about. */
export const at =
  (server: string) =>
  ({ reason, detail }: StoreError): StoreError =>
    new StoreError({ reason, detail: `${server}: ${detail}` })

/** A time limit in whole milliseconds, which timers and servers can hold. */
export const checkTimeout = (value: Duration.DurationInput): Check.Checked<number> =>
  Either.map(Check.millis("timeout", value, 100), (millis) => Math.min(Math.ceil(millis), 2 ** 31 - 1))

/** Whether an error code of Node says that the server's certificate is not trusted. */
export const isTlsRefusal = (code: unknown): boolean => /CERT|^UNABLE_TO_VERIFY|^ERR_SSL_WRONG/.test(String(code))
