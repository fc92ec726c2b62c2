/** What OP chains charge beside gas: the fee for L1 data, and the operator's. No field of a transaction caps either. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { TransactionSerializable } from "viem"
import { isTransient, type RpcError } from "../rpc/error.js"
import type { Pool } from "../rpc/types.js"
import { type Hex, readHex } from "../shared/hex.js"
import type { Viem } from "../shared/viem.js"
import { sharedRead } from "./sharedRead.js"

/** The formulas change with forks, so the chain's own contract is asked. */
const ORACLE = "0x420000000000000000000000000000000000000f"
const GET_L1_FEE = "0x49948e0e"
const GET_OPERATOR_FEE = "0x275aedd2"
/** A node's odd refusal must not pass for a missing oracle for ever. */
const RECHECK_MILLIS = 600_000

/** What a transaction would be charged now beside its gas. It is 0 on a chain that has no oracle. */
export type L1Fee = (unsigned: TransactionSerializable) => Effect.Effect<bigint, RpcError>

const decode = (result: unknown): Either.Either<bigint | undefined, string> => {
  const word = readHex(result, 66)
  return Either.right(word && BigInt(word))
}

/** Makes a transactor's `L1Fee`. Sends share one call that finds out whether the chain has the oracle. */
export const make = (pool: Pool, viem: Viem): Effect.Effect<L1Fee> =>
  Effect.gen(function* () {
    const ask = (selector: Hex, argument: Hex): Effect.Effect<bigint | undefined, RpcError> =>
      Effect.catchIf(
        pool.call({
          method: "eth_call",
          params: [{ to: ORACLE, data: selector + argument.slice(2) }, "latest"],
          decode,
        }),
        (error) => !isTransient(error),
        () => Effect.succeed(undefined),
      )
    const feeOf = (bytes: Hex) => ask(GET_L1_FEE, viem.encodeAbiParameters([{ type: "bytes" }], [bytes]))
    const probe = yield* sharedRead(Effect.suspend(() => feeOf("0x")))
    return (unsigned) =>
      Effect.gen(function* () {
        if ((yield* probe(RECHECK_MILLIS)) === undefined) return 0n
        const gas = viem.encodeAbiParameters([{ type: "uint256" }], [unsigned.gas ?? 0n])
        const fees = [feeOf(viem.serializeTransaction(unsigned)), ask(GET_OPERATOR_FEE, gas)] as const
        const [data = 0n, operator = 0n] = yield* Effect.all(fees, { concurrency: 2 })
        return data + operator
      })
  })
