/** A record with one writer. The newest process to claim it wins, and an earlier one fails at its next commit. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import { retryOutage } from "./outage.js"
import { type Commit, ConflictError, type Service, type StoreError } from "./service.js"

/** One write to the record. */
export type Write = Omit<Commit, "name" | "version">

/** How a write fails for good. */
export type WriteError = StoreError | ConflictError

/** A claimed record. Its owner makes one call at a time. */
export interface OwnedRecord {
  /** The value that was last stored. */
  readonly value: () => string
  /** Writes by compare-and-set, and waits out an outage of the store. */
  readonly commit: (write: Write) => Effect.Effect<void, WriteError>
  /** Runs `body` and the write that it gives in one SQL transaction, where the store has them. It is not retried. */
  readonly transact: <A extends { readonly write: Write }, E, R>(
    body: Effect.Effect<A, E, R>,
  ) => Effect.Effect<A, E | WriteError, R>
  /** If a write failed or was interrupted, and so may yet land, settles that and reads the value anew. True if so. */
  readonly recover: Effect.Effect<boolean, WriteError>
  /** Fails if another process has claimed the record. Call it only while no write is in doubt. */
  readonly checkOwner: Effect.Effect<void, WriteError>
}

const isConflict = (error: unknown): boolean => error instanceof ConflictError

/**
 * Takes a record over. `valueFor` gets the stored value, if any, and gives the one to write. That and every later value
 * must be JSON that holds `writer` as a string: it is how a process tells its own write from a rival's.
 */
export const claim = <E>(
  store: Service,
  name: string,
  valueFor: (stored: string | undefined, writer: string) => Effect.Effect<string, E>,
): Effect.Effect<OwnedRecord, E | WriteError> =>
  Effect.gen(function* () {
    const writer = (yield* Random.nextIntBetween(0, Number.MAX_SAFE_INTEGER)).toString(36)
    const read = Effect.map(retryOutage(store.read(name)), Option.getOrUndefined)
    let current = { version: 0, value: "" }
    let isInDoubt = false

    const landed = (version: number, { value }: Write): void => {
      current = { version: version + 1, value }
      isInDoubt = false
    }

    /** An attempt that seemed to fail may have landed. The next one then conflicts with it, and not with a rival. */
    const commitAt = (version: number, write: Write): Effect.Effect<void, WriteError> =>
      retryOutage(store.commit({ ...write, name, version })).pipe(
        Effect.catchTag("ConflictError", (conflict) =>
          Effect.filterOrFail(
            read,
            (stored) => stored?.version === version + 1 && stored.value === write.value,
            () => conflict,
          ),
        ),
        Effect.map(() => landed(version, write)),
      )

    const take = Effect.flatMap(read, (stored) =>
      Effect.flatMap(valueFor(stored?.value, writer), (value) => commitAt(stored?.version ?? 0, { value })),
    )
    yield* Effect.retry(take, { times: 20, while: isConflict })

    /** A commit whose connection was lost may still be on its way. After this write, it has landed or never can. */
    const fence = Effect.flatMap(read, (stored) =>
      stored?.value.includes(JSON.stringify(writer))
        ? commitAt(stored.version, { value: stored.value })
        : new ConflictError({ record: name, expected: current.version }),
    )

    return {
      value: () => current.value,
      commit: (write) =>
        Effect.suspend(() => {
          isInDoubt = true
          return commitAt(current.version, write)
        }),
      transact: (body) =>
        Effect.suspend(() => {
          isInDoubt = true
          const { version } = current
          const both = Effect.tap(body, ({ write }) => store.commit({ ...write, name, version }))
          return Effect.tap(store.transaction?.(both) ?? both, ({ write }) => landed(version, write))
        }),
      checkOwner: Effect.flatMap(read, (stored) =>
        stored?.version === current.version
          ? Effect.void
          : new ConflictError({ record: name, expected: current.version }),
      ),
      recover: Effect.suspend(() =>
        isInDoubt ? Effect.as(Effect.retry(fence, { times: 1, while: isConflict }), true) : Effect.succeed(false),
      ),
    }
  })
