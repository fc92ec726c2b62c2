/** Finds out by trial what a node objects to in a query, as the words of its refusal may be unknown or misleading. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isPassing, type RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import * as Filter from "./filter.js"
import * as Query from "./query.js"
import * as Sizing from "./sizing.js"

/** Whether a failure calls for a diagnosis. A range that is said to be too big is simply made smaller. */
export const isPuzzling = ({ reason }: RpcError, where: Query.Where): boolean =>
  reason === "unknown" ||
  reason === "too-many-addresses-or-topics" ||
  (where.from === where.to && (reason === "range-too-large" || reason === "too-many-results"))

/** What helps: fewer blocks, shorter lists, or nothing that eth_getLogs by these means can do. */
export type Remedy = "fewer-blocks" | Filter.Shape | undefined

/** Tries, on the first block alone: the same query, fewer addresses, fewer topics, and fewer of both. */
export const diagnose = (
  endpoint: Endpoint,
  filters: ReadonlyArray<Filter.Filter>,
  shape: Filter.Shape,
  where: Query.Where,
): Effect.Effect<Remedy, RpcError> =>
  Effect.gen(function* () {
    const block = { ...where, to: where.from }
    const works = (tried: Filter.Shape): Effect.Effect<boolean, RpcError> =>
      Effect.forEach(filters, (filter) =>
        Effect.forEach(Filter.queries(filter, tried).slice(0, 1), (query) =>
          Query.trial(endpoint, query, { ...block, wanted: filter }),
        ),
      ).pipe(
        Effect.either,
        Effect.flatMap((answer) =>
          Either.isLeft(answer) && isPassing(answer.left) ? answer.left : Effect.succeed(Either.isRight(answer)),
        ),
      )
    if (Sizing.spanOf(where) > 1 && (yield* works(shape))) return "fewer-blocks"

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
      if (base && (yield* works(base))) return yield* widest(yield* widest(base, "maxAddresses"), "maxTopics")
    }
    return undefined
  })
