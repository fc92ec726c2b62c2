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

/** What is known of one transaction. `"doubtful"` means that the database is asked before the next statement. */
interface Known {
  state: "new" | "open" | "doubtful" | "committed" | "aborted"
  /** The failure that may have ended it. */
  cause: unknown
}

/** Sends the statements of one connection, one at a time, and checks on its transactions between them. */
interface Guard {
  readonly open: Set<Known>
  /** The connection as seen from a transaction, or from outside all of them. */
  readonly connectionFor: (sender: Known | undefined) => Connection
}

/** The connection of one transaction. Once that is rolled back, every statement fails without being sent. */
export interface Tracked extends Connection {
  readonly tracker: {
    /** The failure of a transaction that was rolled back, or undefined. */
    readonly aborted: () => StoreError | undefined
    /** Gives the transaction up. The first cause is the one that is reported. */
    readonly abort: (cause?: unknown) => void
    /** Ends the checks, since the transaction has committed. */
    readonly committed: () => void
  }
}

/** Whether a connection comes from `track`. */
export const isTracked = (connection: Connection): connection is Tracked => "tracker" in connection

const detailOf = ({ cause }: Known): string =>
  `the whole transaction was rolled back${cause === undefined ? "" : `: ${classify(cause).detail}`}`

const makeGuard = (dialect: Dialect, connection: Connection): Guard => {
  const open = new Set<Known>()
  // One statement at a time, or a concurrent one could pass the check just before another ends the transaction. A
  // semaphore costs more than a statement of SQLite, so only those that must wait pass through one.
  const queued = Effect.unsafeMakeSemaphore(1).withPermits(1)
  const free = Effect.unsafeMakeLatch(true)
  let isBusy = false

  const check = Effect.map(Driver.inTransaction(dialect, connection), (isOpen) => {
    for (const known of open) {
      if (known.state !== "doubtful") continue
      known.state = isOpen ? "open" : "aborted"
      if (isOpen) known.cause = undefined
    }
  })

  // The check comes before anyone's statement, as a SAVEPOINT from outside would start a transaction that looks the same.
  const checked = <A>(sender: Known | undefined, send: () => Effect.Effect<A, SqlError>): ReturnType<typeof send> => {
    for (const { state } of open) if (state === "doubtful") return Effect.flatMap(check, () => checked(sender, send))
    if (sender?.state === "open" && Driver.isIdle(connection)) sender.state = "aborted"
    return sender?.state === "aborted" ? Effect.fail(new SqlError({ message: detailOf(sender) })) : send()
  }

  const release = (sender: Known | undefined, exit: Exit.Exit<unknown, SqlError>): void => {
    const hasFailed = Exit.isFailure(exit)
    for (const known of open) {
      if (known.state !== "open" || (known === sender && !hasFailed)) continue
      known.state = "doubtful"
      if (hasFailed && !Exit.isInterrupted(exit)) known.cause = Cause.squash(exit.cause)
    }
    if (sender?.state === "new" && !hasFailed) sender.state = "open"
    isBusy = false
    free.unsafeOpen()
  }

  const connectionFor: Guard["connectionFor"] = (sender) =>
    Driver.intercept(connection, (sql, send) => {
      const statement = Effect.suspend(() => checked(sender, () => send(sql)))
      const whenFree = (isQueued: boolean): typeof statement =>
        Effect.uninterruptibleMask((restore) => {
          if (isBusy) return restore(isQueued ? Effect.zipRight(free.await, whenFree(true)) : queued(whenFree(true)))
          isBusy = true
          free.unsafeClose()
          const done = (exit: Exit.Exit<Effect.Effect.Success<typeof statement>, SqlError>) => {
            release(sender, exit)
            return exit
          }
          // SQLite answers at once, so there is nothing to interrupt, and allowing it costs time.
          return Effect.matchCauseEffect(dialect.name === "sqlite" ? statement : restore(statement), {
            onFailure: (cause) => done(Exit.failCause(cause)),
            onSuccess: (value) => done(Exit.succeed(value)),
          })
        })
      return whenFree(false)
    })

  return { open, connectionFor }
}

/**
 * The guard of a connection. All fibers share SQLite's one connection, so a statement from outside a transaction can
 * end it, and the driver does not tell. That connection is therefore changed, once, to send everything through its guard.
 */
export const guardOf = (dialect: Dialect, connection: Connection & { readonly guard?: Guard }): Guard => {
  if (dialect.name !== "sqlite") return makeGuard(dialect, connection)
  if (connection.guard !== undefined) return connection.guard
  const guard = makeGuard(dialect, Object.assign(Object.create(Object.getPrototypeOf(connection)), connection))
  Object.assign(connection, guard.connectionFor(undefined), { guard })
  return guard
}

/** Tracks a transaction on a connection: the one that its first statement begins, or else the caller's own. */
export const track = (dialect: Dialect, connection: Connection, hasBegun: boolean): Tracked => {
  const { open, connectionFor } = guardOf(dialect, connection)
  // The caller's own transaction may have ended unseen. SQLite would take a savepoint for the start of a new one.
  const known: Known = { state: !hasBegun ? "new" : dialect.name === "sqlite" ? "doubtful" : "open", cause: undefined }
  open.add(known)
  return Object.assign(connectionFor(known), {
    tracker: {
      aborted: () =>
        known.state === "aborted" ? new StoreError({ reason: "unavailable", detail: detailOf(known) }) : undefined,
      abort: (cause?: unknown) => {
        if (!open.delete(known) || known.state === "aborted") return
        known.state = "aborted"
        known.cause ??= cause
      },
      committed: () => {
        open.delete(known)
        known.state = "committed"
      },
    },
  })
}
