/**
 * Whether an endpoint honours lists in a filter. Some answer `[]` to a list of topics or addresses, or read only part
 * of it, although they serve each value alone. Merging the filters of two listeners makes such a list.
 */
import * as Effect from "effect/Effect"
import { isTransient, type RpcError } from "../../rpc/error.js"
import type { Hex } from "../../shared/hex.js"
import type { Log } from "../../shared/log.js"
import * as Filter from "./filter.js"
import * as Query from "./query.js"

/** An endpoint, and the longest lists that it has been seen to honour. */
export interface Target extends Query.Target {
  honoured: Filter.Shape
}

/** Some log of these blocks, to test with. Nodes that require an address are given one. */
const sampleOf = (
  { endpoint }: Target,
  filters: ReadonlyArray<Filter.Filter>,
  where: Query.Where,
): Effect.Effect<Log | undefined, RpcError> =>
  Effect.gen(function* () {
    const find = (query: object, blocks: Query.Where) =>
      Effect.map(Query.trial(endpoint, query, blocks), (logs) => logs.find((log) => log.topics.length > 0))
    // Only a 429 is surely a rate limit. A node may word its cap on results as a quota, and refuse these queries always.
    const isBusy = ({ reason, code, httpStatus }: RpcError): boolean =>
      reason === "rate-limited" && (code === undefined || code === 429 || httpStatus === 429)
    const refused = <A>(effect: Effect.Effect<A, RpcError>) =>
      Effect.catchIf(
        effect,
        (error) => error.reason !== "connection" && !isBusy(error),
        () => Effect.succeed("refused" as const),
      )
    let found = yield* refused(find({}, { ...where, from: where.to }))
    if (found === undefined && where.from < where.to) found = yield* refused(find({}, where))
    if (found !== "refused") return found
    const [address] = filters.flatMap((filter) => [...(filter.addresses ?? [])])
    found = address === undefined ? undefined : yield* refused(find({ address }, where))
    return found === "refused" ? undefined : found
  })

/** A list of some length that ends in `value`, after values that no log has. */
const endingIn = (value: Hex, length: number): ReadonlyArray<Hex> => [
  ...Array.from(
    { length: length - 1 },
    (_, at): Hex => `0x${`f${at.toString(16)}`.padStart(value.length - 2, "c4a1")}`,
  ),
  value,
]

/**
 * Tests lists as long as these filters need against a log that is known to exist, unless the endpoint has passed that
 * test. It gives a smaller shape if the endpoint fails, and then the `answer` is not to be believed.
 */
export const check = (
  target: Target,
  filters: ReadonlyArray<Filter.Filter>,
  shape: Filter.Shape,
  where: Query.Where,
  answer: Query.Logs,
): Effect.Effect<Filter.Shape | undefined, RpcError> =>
  Effect.gen(function* () {
    const used = Filter.longest(filters, shape)
    const untested = (["maxTopics", "maxAddresses"] as const).filter((kind) => used[kind] > target.honoured[kind])
    if (untested.length === 0) return undefined
    const sample = answer.logs.find((log) => log.topics.length > 0) ?? (yield* sampleOf(target, filters, where))
    if (sample === undefined) return undefined
    const { address, blockNumber } = sample
    const wanted = { addresses: new Set([address]), topics: sample.topics.map((topic) => [topic]) }
    const block = { from: blockNumber, to: blockNumber, blockHash: where.blockHash, wanted }
    const finds = (query: object) => Effect.map(Query.trial(target.endpoint, query, block), (logs) => logs.length > 0)
    for (const kind of untested) {
      const listed =
        kind === "maxTopics"
          ? finds({ address, topics: [endingIn(sample.topics[0] as Hex, used[kind])] })
          : finds({ address: endingIn(address, used[kind]) })
      // The test looks for nodes that drop logs without an error. One that refuses it has still answered the real
      // query.
      const passes = Effect.catchIf(
        listed,
        (error) => !isTransient(error) && answer.logs.length > 0,
        () => Effect.succeed(undefined),
      )
      const first = yield* passes
      if (first === true) target.honoured = { ...target.honoured, [kind]: used[kind] }
      if (first !== false) continue
      if (!(yield* finds({ address }))) {
        return yield* Query.fault(
          target.endpoint,
          "block-not-available-yet",
          `it lost the logs of block ${blockNumber}`,
        )
      }
      if (!(yield* listed)) return { ...shape, [kind]: used[kind] >> 1 }
    }
    return undefined
  })
