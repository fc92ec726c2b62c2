/** Asks what gas costs. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { amount } from "../chain/reads.js"
import type { Tracker } from "../chain/tracker.js"
import type { RpcError } from "../rpc/error.js"
import { readAmount } from "../shared/hex.js"
import type { Market } from "./core.js"

const FRESH_MILLIS = 1000

const field = (block: Readonly<Record<string, unknown>>, name: string): Either.Either<bigint, string> =>
  Either.fromNullable(readAmount(block[name]), () => `a block's ${name} is malformed`)

const readBlock = (block: unknown): Either.Either<Pick<Market, "baseFee" | "gasLimit">, string> =>
  isRecord(block)
    ? Either.all({
        baseFee: (block.baseFeePerGas ?? "") === "" ? Either.right(undefined) : field(block, "baseFeePerGas"),
        gasLimit: field(block, "gasLimit"),
      })
    : Either.left("there is no latest block")

const fetch = ({ pool }: Tracker): Effect.Effect<Market, RpcError> =>
  Effect.gen(function* () {
    const [block, gasPrice] = yield* Effect.all(
      [
        pool.call({ method: "eth_getBlockByNumber", params: ["latest", false], decode: readBlock }),
        pool.call({ method: "eth_gasPrice", params: [], decode: amount }),
      ],
      { concurrency: 2 },
    )
    const rest = gasPrice - (block.baseFee ?? 0n)
    if (block.baseFee === undefined) return { ...block, gasPrice, tip: gasPrice }
    const tip = yield* Effect.catchIf(
      pool.call({ method: "eth_maxPriorityFeePerGas", params: [], decode: amount }),
      ({ reason }) => reason === "method-unsupported" || reason === "unknown",
      () => Effect.succeed(rest > 0n ? rest : 0n),
    )
    return { ...block, gasPrice, tip }
  })

/** The market. Callers that come together share one answer, or one failure. */
export const make = (tracker: Tracker): Effect.Effect<Effect.Effect<Market, RpcError>> =>
  Effect.map(Effect.clock, (clock) => {
    const turn = Effect.unsafeMakeSemaphore(1)
    let last: { readonly at: number; readonly answer: Either.Either<Market, RpcError> } | undefined
    return Effect.suspend(() => {
      const before = last
      return turn.withPermits(1)(
        Effect.gen(function* () {
          const isFresh =
            last && Either.isRight(last.answer) && clock.unsafeCurrentTimeMillis() - last.at < FRESH_MILLIS
          if (last === undefined || (last === before && !isFresh)) {
            last = { answer: yield* Effect.either(fetch(tracker)), at: clock.unsafeCurrentTimeMillis() }
          }
          return yield* last.answer
        }),
      )
    })
  })
