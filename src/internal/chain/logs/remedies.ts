/** Finds out by trial what a node objects to in a query, as the words of its refusal may be unknown or misleading. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isTransient, type RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import * as Filter from "./filter.js"
import * as Query from "./query.js"

/** Failures that no other form of a query mends. */
const BEYOND_REMEDY: ReadonlyArray<RpcError["reason"]> = ["history-pruned", "method-unsupported"]

/**
 * Whether to run `diagnose` on a failure. A range that is said to be too big is simply made smaller. With `doubt`, an
 * error that sounds transient is diagnosed too, since some nodes word a cap on blocks as a quota or a timeout.
 */
export const needsDiagnosis = (error: RpcError, where: Query.Where, doubt: boolean): boolean => {
  const { reason, code, httpStatus } = error
  if (reason === "unknown" || reason === "too-many-addresses-or-topics") return true
  if (reason === "range-too-large" || reason === "too-many-results") return where.from === where.to
  if (reason === "block-not-available-yet" && where.from === where.to) return false
  return doubt && code !== undefined && code !== 429 && httpStatus !== 429 && !BEYOND_REMEDY.includes(reason)
}

/** What helps: shorter lists, or none of these trials. "as-it-is" means that the first block alone is served. */
export type Remedy = "as-it-is" | Filter.Shape | undefined

/** Tries, on the first block alone: the same query, fewer addresses, fewer topics, and fewer of both. */
export const diagnose = (
  endpoint: Endpoint,
  filters: ReadonlyArray<Filter.Filter>,
  shape: Filter.Shape,
  where: Query.Where,
  refusal: RpcError,
): Effect.Effect<Remedy, RpcError> =>
  Effect.gen(function* () {
    const block = { ...where, to: where.from, isTrial: true }
    const works = (tried: Filter.Shape): Effect.Effect<boolean, RpcError> =>
      Effect.forEach(filters, (filter) =>
        Effect.forEach(Filter.queries(filter, tried).slice(0, 1), (query) =>
          Query.trial(endpoint, query, { ...block, wanted: filter }),
        ),
      ).pipe(
        Effect.either,
        Effect.flatMap((answer) =>
          Either.isLeft(answer) && isTransient(answer.left) && answer.left.reason !== refusal.reason
            ? answer.left
            : Effect.succeed(Either.isRight(answer)),
        ),
      )
    if (yield* works(shape)) return "as-it-is"

    const used = Filter.longest(filters, shape)
    /** Halves one kind of list until the query works. It is known to work at `base`. */
    const widest = (base: Filter.Shape, kind: keyof Filter.Shape): Effect.Effect<Filter.Shape, RpcError> =>
      Effect.gen(function* () {
        if (base[kind] === shape[kind]) return base
        for (let length = used[kind] >> 1; length > base[kind]; length >>= 1) {
          if (yield* works({ ...base, [kind]: length })) return { ...base, [kind]: length }
        }
        return base
      })
    const { maxAddresses, maxTopics } = shape
    const [hasAddresses, hasTopics] = [used.maxAddresses > 1, used.maxTopics > 1]
    // Topics that are left out are matched here, which is safe only while addresses keep the reply small.
    const mayDropTopics = used.maxTopics > 0 && filters.every((filter) => filter.addresses !== undefined)
    const smallest = [
      hasAddresses && { maxAddresses: 1, maxTopics },
      hasTopics && { maxAddresses, maxTopics: 1 },
      hasAddresses && hasTopics && { maxAddresses: 1, maxTopics: 1 },
      mayDropTopics && { maxAddresses, maxTopics: 0 },
    ]
    for (const base of smallest) {
      if (!base || !(yield* works(base))) continue
      // A remedy counts only if the query still fails without it. Otherwise the error has merely passed.
      if (yield* works(shape)) return "as-it-is"
      return yield* widest(yield* widest(base, "maxAddresses"), "maxTopics")
    }
    return undefined
  })
