/** Runs a contract's functions without a transaction. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Reads from "../chain/reads.js"
import type { Call } from "../rpc/types.js"
import * as Deadline from "../shared/deadline.js"
import type { Hex } from "../shared/hex.js"
import * as Options from "../shared/options.js"
import { revertFromRpc } from "../transactor/error.js"
import { amount } from "../transactor/options.js"
import { type Choice, choose, lowered } from "./arguments.js"
import { addressOf, type Binding, checkCode, encode, explained, senderOf } from "./binding.js"
import { ContractError } from "./error.js"
import type { CallFailure, CallOptions, Simulation } from "./service.js"

const NAMES: Options.Names<CallOptions> = { ...Reads.STATE, from: true, value: true, gas: true }

const decode = (binding: Binding, { item, signature }: Choice, data: Hex): Either.Either<unknown, ContractError> =>
  Either.try({
    try: () => {
      const decoded = item.outputs.length === 0 ? [] : binding.viem.decodeAbiParameters(item.outputs, data)
      const values = binding.checksum ? decoded : item.outputs.map((output, at) => lowered(output, decoded[at]))
      return values.length > 1 ? values : values[0]
    },
    catch: () =>
      new ContractError({
        reason: "undecodable-reply",
        detail:
          `${signature} returned ${(data.length - 2) / 2} bytes that are not (${item.outputs.map(({ type }) => type)}). ` +
          `Check that the ABI is that of the contract at ${binding.address}.`,
      }),
  })

const prepare = (binding: Binding, name: string, args: unknown, options: CallOptions) =>
  Effect.gen(function* () {
    yield* Options.known(options, NAMES)
    const { block, timeout, ...fields } = yield* Either.all({
      from: Options.optional("from", options.from, Options.address),
      value: Options.optional("value", options.value, amount),
      gas: Options.optional("gas", options.gas, amount),
      block: Reads.blockParameter(options.block),
      timeout: Options.optional("timeout", options.timeout, (option, value) => Options.millis(option, value, 1)),
    })
    const choice = yield* choose(binding.abi, name, args, fields.value)
    const to = yield* addressOf(binding)
    const message = { ...fields, to, data: encode(binding, choice) }
    const left = timeout === undefined ? undefined : yield* Deadline.after(timeout)
    const rest = (): Reads.StateOptions => ({ block: options.block, timeout: left?.() })
    const ask = <A>(call: Call<A>): Effect.Effect<A, CallFailure> =>
      Effect.suspend(() => Reads.ask(binding.chain.runtime.synced, call, { timeout: left?.() })).pipe(
        Effect.catchTag("RpcError", (error) => Effect.fail(revertFromRpc(binding.viem, error))),
        Effect.mapError(explained(binding, choice)),
      )
    const result = ask({ method: "eth_call", params: [message, block], decode: Reads.bytes }).pipe(
      Effect.tap((data) => (data === "0x" ? checkCode(binding, to, rest()) : Effect.void)),
      Effect.flatMap((data) => decode(binding, choice, data)),
    )
    // Some nodes take no block for an estimate.
    const params = block === "latest" ? [message] : [message, block]
    return { result, gas: ask({ method: "eth_estimateGas", params, decode: Reads.amount }) }
  })

/** The result of a function. */
export const call = (
  binding: Binding,
  name: string,
  args: unknown = [],
  options: CallOptions = {},
): Effect.Effect<unknown, CallFailure> => Effect.flatMap(prepare(binding, name, args, options), ({ result }) => result)

/** The result and the gas of a function, for its sender. */
export const simulate = (
  binding: Binding,
  name: string,
  args: unknown = [],
  options: CallOptions = {},
): Effect.Effect<Simulation<unknown>, CallFailure> =>
  Effect.gen(function* () {
    const from = options.from ?? (yield* senderOf(binding)).address
    return yield* Effect.all(yield* prepare(binding, name, args, { ...options, from }))
  })
