/** The chain at one block, as sources read it. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Header from "../chain/header.js"
import type { Head } from "../chain/service.js"
import { syncedEndpoints, type Tracker } from "../chain/tracker.js"
import type { RpcError } from "../rpc/error.js"
import { type Hex, readHex, toQuantity } from "../shared/hex.js"
import type { Problem } from "./core.js"

/** One block, and calls that see only its state. */
export interface Snapshot {
  readonly block: Head
  /** A Problem is the contract's answer. An RpcError says nothing about the contract. */
  readonly call: (to: Hex, data: Hex) => Effect.Effect<Hex, Problem | RpcError>
}

const decode = (result: unknown): Either.Either<Hex, string> =>
  Either.fromNullable(readHex(result), () => "the result is not hex")

const isContractFault = ({ reason }: RpcError): boolean => reason === "execution-reverted"

/** Calls name the block by its hash, so that a reorg or a node on another branch cannot mix two states. */
export const make = (tracker: Tracker, block: Head): Snapshot => {
  const height = Number(block.number)

  /** For a node that takes only numbers: it is asked, and then must still have our block at that height. */
  const byNumber = (request: object, refusal: RpcError): Effect.Effect<Hex, RpcError> =>
    Effect.gen(function* () {
      const [endpoint] = syncedEndpoints(tracker, height)
      if (endpoint === undefined) return yield* refusal
      const { value } = yield* endpoint.call({ method: "eth_call", params: [request, toQuantity(height)], decode })
      return (yield* Header.byNumber(endpoint, height))?.hash === block.hash ? value : yield* refusal
    })

  return {
    block,
    call: (to, data) =>
      tracker.pool.call({ method: "eth_call", params: [{ to, data }, { blockHash: block.hash }], decode }).pipe(
        Effect.catchIf(
          (error) => error.reason === "unknown" || error.reason === "method-unsupported",
          (error) => byNumber({ to, data }, error),
        ),
        Effect.mapError((error) => (isContractFault(error) ? { reason: "reverted", detail: error.detail } : error)),
      ),
  }
}
