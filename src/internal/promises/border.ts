/** Crossing between Effects and Promises. */
import * as SqlClient from "@effect/sql/SqlClient"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as HashMap from "effect/HashMap"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Option from "effect/Option"
import * as Runtime from "effect/Runtime"
import { refuse } from "../shared/options.js"
import type { LogEntry, Sql } from "./types.js"

/** Runs an Effect as a Promise. */
export type Run<R> = <A, E>(effect: Effect.Effect<A, E, R>) => Promise<A>

/** A `Run` whose Promises reject with the error itself, and not with a wrapper. */
export const runner =
  <R>(runtime: Runtime.Runtime<R>): Run<R> =>
  async (effect) => {
    const exit = await Runtime.runPromiseExit(runtime, effect)
    if (Exit.isFailure(exit)) throw Cause.squash(exit.cause)
    return exit.value
  }

/**
 * Calls a function of the user's. An interruption aborts the signal and then waits for the function, which cannot be
 * cancelled: otherwise a retry could overlap it, or the store close under it. If it gives an Effect, that is run, or its
 * work would count as done without having begun.
 */
export const call = (body: (signal: AbortSignal) => unknown): Effect.Effect<void, unknown> =>
  Effect.async((resume, signal) => {
    const settled = new Promise((resolve) => resolve(body(signal))).then(
      (result) =>
        resume(Effect.isEffect(result) ? Effect.asVoid(result as Effect.Effect<unknown, unknown>) : Effect.void),
      (error) => resume(Effect.fail(error)),
    )
    return Effect.promise(() => settled)
  })

/** Completes when the signal aborts, and without one never. */
export const aborted = (signal: AbortSignal | undefined): Effect.Effect<void> =>
  Effect.async((resume) => {
    const fire = () => resume(Effect.void)
    if (signal?.aborted) return fire()
    signal?.addEventListener("abort", fire, { once: true })
    return Effect.sync(() => signal?.removeEventListener("abort", fire))
  })

/** SQL on the store's client, inside whatever transaction `run`'s context has. */
export const sqlOf =
  (run: Run<never>): Sql =>
  <Row extends object>(statement: string, parameters: ReadonlyArray<unknown> = []) =>
    run(
      Effect.gen(function* () {
        const client = yield* Effect.serviceOption(SqlClient.SqlClient)
        if (Option.isNone(client)) return yield* refuse("store", "sql needs a SQL store. Use SqliteStore or PgStore.")
        return yield* client.value.unsafe<Row>(statement, parameters)
      }),
    )

const levelOf = (level: LogLevel.LogLevel): LogEntry["level"] => {
  if (LogLevel.greaterThan(level, LogLevel.Warning)) return "error"
  return LogLevel.greaterThan(level, LogLevel.Info) ? "warn" : "info"
}

/** A logger that hands each line to `onLog`. If that throws or rejects, the line goes to the console and the fiber goes on. */
export const loggerOf = (onLog: (entry: LogEntry) => unknown): Logger.Logger<unknown, void> =>
  Logger.make((line) => {
    const message = [line.message, Cause.isEmpty(line.cause) ? [] : Cause.pretty(line.cause)].flat().join(" ")
    const annotations = Object.fromEntries(HashMap.entries(line.annotations))
    new Promise((resolve) => resolve(onLog({ level: levelOf(line.logLevel), message, annotations }))).catch(() =>
      Logger.defaultLogger.log(line),
    )
  })
