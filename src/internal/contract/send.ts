/** Sends a contract's transactions through a transactor. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { TransactionReceipt } from "viem"
import { toEvent } from "../abi/event.js"
import { select } from "../abi/selection.js"
import type { Hex } from "../shared/hex.js"
import { readLog } from "../shared/log.js"
import * as Options from "../shared/options.js"
import { SEND } from "../transactor/options.js"
import type { Handle, Service as Sender } from "../transactor/service.js"
import { type Choice, choose, constructorOf } from "./arguments.js"
import { addressOf, type Binding, checkCode, checkSender, encode, explained, senderOf } from "./binding.js"
import { misuse } from "./error.js"
import type { Receipt, SendFailure, SendOptions } from "./service.js"

const NAMES: Options.Names<SendOptions> = { ...SEND, transactor: true }

/** The sends of one contract at one address. */
export interface Sends {
  readonly send: (name: string, args?: unknown, options?: SendOptions) => Effect.Effect<Handle<Receipt>, SendFailure>
  readonly deploy: (args?: unknown, options?: SendOptions) => Effect.Effect<Receipt, SendFailure>
}

/** Adds the events of the contract at `address` to a receipt. Its `logs` still has every log, decodable or not. */
const decoderOf = ({ abi, checksum }: Binding) => {
  let selection: ReturnType<typeof select> | undefined
  return (receipt: TransactionReceipt, address: string | undefined, chainId: number): Receipt => {
    selection ??= select({ abi, checksum })
    const events = Either.getOrUndefined(selection)
    const logs = receipt.logs.map((log) =>
      readLog({ ...log, blockNumber: Number(log.blockNumber), blockTimestamp: Number(log.blockTimestamp) }),
    )
    const decoded = logs.filter(Either.isRight).flatMap(({ right: log }) => {
      const result = log.address === address && events?.matches(log) ? events.decode(log) : undefined
      return result === undefined || "problem" in result ? [] : [toEvent(log, result, chainId, "sync")]
    })
    return { ...receipt, events: decoded as Receipt["events"] }
  }
}

/** Prepares the sends of a contract. */
export const make = (binding: Binding): Sends => {
  const withEvents = decoderOf(binding)
  let hasCode = false

  const check = (sender: Sender, to: Hex | undefined) => (isRepeat: boolean) =>
    Effect.gen(function* () {
      const [ours, theirs] = yield* Effect.all([binding.chain.chainId, sender.chainId])
      if (ours !== theirs) {
        const detail = `The contract is on chain ${ours}, and its transactor on chain ${theirs}. Give it one of its own chain.`
        return yield* misuse("wrong-chain", detail)
      }
      if (to === undefined || hasCode || isRepeat) return
      yield* checkCode(binding, to)
      hasCode = true
    })

  const submit = (choice: Choice, to: Hex | undefined, data: Hex, { transactor, ...options }: SendOptions) =>
    Effect.gen(function* () {
      const sender = yield* senderOf(binding, yield* Options.optional("transactor", transactor, checkSender))
      const explain = <A, E>(effect: Effect.Effect<A, E>) => Effect.mapError(effect, explained(binding, choice))
      const handle = yield* explain(sender.sendIf({ ...options, to, data }, check(sender, to)))
      const chainId = yield* sender.chainId
      const decorate = (receipt: TransactionReceipt): Receipt =>
        withEvents(receipt, to ?? receipt.contractAddress?.toLowerCase(), chainId)
      return {
        ...handle,
        await: explain(Effect.map(handle.await, decorate)),
        status: Effect.map(handle.status, (status) =>
          "receipt" in status ? { ...status, receipt: decorate(status.receipt) } : status,
        ),
      } satisfies Handle<Receipt>
    })

  return {
    send: (name, args = [], options = {}) =>
      Effect.gen(function* () {
        yield* Options.known(options, NAMES)
        const choice = yield* choose(binding.abi, name, args, options.value)
        return yield* submit(choice, yield* addressOf(binding), encode(binding, choice), options)
      }),
    deploy: (args = [], options = {}) =>
      Effect.gen(function* () {
        yield* Options.known(options, NAMES)
        if (binding.bytecode === undefined) {
          const detail = `The contract has no creation code. Give it "bytecode"; interfaces and abstract contracts have none.`
          return yield* misuse("missing-bytecode", detail)
        }
        const choice = yield* constructorOf(binding.abi, args, options.value)
        const handle = yield* submit(choice, undefined, encode(binding, choice, binding.bytecode), options)
        return yield* handle.await
      }),
  }
}
