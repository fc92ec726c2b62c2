/** Writing to a store that may be unreachable for a while. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type { Commit, ConflictError, Service, StoreError } from "./service.js"

/** Whether a failure is the store's, and will pass. */
export const isOutage = (error: unknown): error is StoreError & { readonly reason: "unavailable" } =>
  Predicate.isTagged(error, "StoreError") && (error as StoreError).reason === "unavailable"

/** Tries a call of the store again for as long as it is unreachable. */
export type Patience = <A, E>(attempt: Effect.Effect<A, E | StoreError>) => Effect.Effect<A, E | StoreError>

/**
 * Commits, through any outage. An attempt that seemed to fail may have landed. The next one then conflicts with it, and
 * not with a rival: so the commit's value must name its writer.
 */
export const commitOnce = (
  store: Service,
  commit: Commit,
  patiently: Patience,
): Effect.Effect<void, StoreError | ConflictError> =>
  Effect.catchTag(patiently(store.commit(commit)), "ConflictError", (conflict) =>
    Effect.filterOrFail(
      patiently(store.read(commit.name)),
      Option.exists((stored) => stored.version === commit.version + 1 && stored.value === commit.value),
      () => conflict,
    ),
  )
