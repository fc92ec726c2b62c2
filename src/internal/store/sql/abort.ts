/**
 * Notices when the database has ended a transaction by itself, and lets no further statement through. SQLite does so on
 * a full disk or a trigger's RAISE(ROLLBACK), and would commit each later statement alone, the checkpoint included.
 */
import type { Connection } from "@effect/sql/SqlConnection"
import { SqlError } from "@effect/sql/SqlError"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { StoreError } from "../error.js"
import { classify, type Dialect } from "./dialect.js"
import * as Driver from "./driver.js"

/** The connection of one transaction. Once that is rolled back, every statement fails without being sent. */
export interface Tracked extends Connection {
  readonly tracker: {
    /** The failure of a transaction that was rolled back, or undefined. */
    readonly aborted: () => StoreError | undefined
    /** Has the database asked, before the next statement, whether the transaction is still open. */
    readonly doubt: () => void
    /** Gives the transaction up. The first cause is the one that is reported. */
    readonly abort: (cause?: unknown) => void
    /** Ends the checks, since the transaction has committed. */
    readonly committed: () => void
  }
}

/** Whether a connection comes from `track`. */
export const isTracked = (connection: Connection): connection is Tracked => "tracker" in connection

/** Tracks the transaction that is open on a connection. */
export const track = (dialect: Dialect, connection: Connection): Tracked => {
  // One statement at a time, or a concurrent one could pass the check just before another ends the transaction. A
  // semaphore costs more than a statement of SQLite, so only those that must wait pass through one.
  const queued = Effect.unsafeMakeSemaphore(1).withPermits(1)
  const free = Effect.unsafeMakeLatch(true)
  let isBusy = false
  let state: "open" | "doubtful" | "committed" | "aborted" = "open"
  let why: unknown

  const abort = (cause?: unknown): void => {
    if (state === "committed" || state === "aborted") return
    state = "aborted"
    why ??= cause
  }
  const doubt = (): void => {
    if (state === "open") state = "doubtful"
  }
  const detail = (): string =>
    `the whole transaction was rolled back${why === undefined ? "" : `: ${classify(why).detail}`}`
  const check = Effect.gen(function* () {
    if (!(yield* Driver.inTransaction(dialect, connection))) abort()
    else if (state === "doubtful") [state, why] = ["open", undefined]
  })

  const checked: Driver.Interceptor = (sql, send) => {
    if (state === "doubtful") return Effect.flatMap(check, () => checked(sql, send))
    if (state === "open" && Driver.isIdle(connection)) abort()
    return state === "aborted" ? Effect.fail(new SqlError({ message: detail() })) : send(sql)
  }

  const whenFree: Driver.Interceptor = (sql, send) =>
    Effect.uninterruptibleMask((restore) => {
      if (isBusy) return restore(Effect.zipRight(free.await, whenFree(sql, send)))
      isBusy = true
      free.unsafeClose()
      return Effect.flatMap(Effect.exit(restore(Effect.suspend(() => checked(sql, send)))), (exit) => {
        if (Exit.isFailure(exit)) {
          if (state === "open" && !Exit.isInterrupted(exit)) why = Cause.squash(exit.cause)
          doubt()
        }
        isBusy = false
        free.unsafeOpen()
        return exit
      })
    })

  const inTurn: Driver.Interceptor = (sql, send) =>
    Effect.suspend(() => (isBusy ? queued(whenFree(sql, send)) : whenFree(sql, send)))

  return Object.assign(Driver.intercept(connection, inTurn), {
    tracker: {
      aborted: () => (state === "aborted" ? new StoreError({ reason: "unavailable", detail: detail() }) : undefined),
      doubt,
      abort,
      committed: () => {
        state = "committed"
      },
    },
  })
}
