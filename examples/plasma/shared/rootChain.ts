/** The root chain contract, read through the Chain's pool of endpoints. */
import { Chain, Contract, RpcPool } from "chainwarden"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import type { Range, Submission } from "../core/blockGetter.js"
import * as Eip712 from "../core/eip712.js"
import { BLOCK_INTERVAL } from "../core/position.js"
import { abi } from "./abi.js"
import { settings } from "./config.js"
import { EthereumError, FatalError } from "./errors.js"

const outage = (error: { readonly message: string }): EthereumError => new EthereumError({ message: error.message })

const network = Layer.unwrapEffect(
  Effect.map(settings, ({ endpoints, pollInterval, timeout }) =>
    Chain.layer({ endpoints, pollInterval, attemptTimeout: timeout, retryFor: timeout }),
  ),
)

/** The contract. */
export class RootChain extends Effect.Service<RootChain>()("plasma/RootChain", {
  effect: Effect.gen(function* () {
    const { contract: address } = yield* settings
    const [contract, pool] = yield* Effect.all([Contract.make({ abi, address }), RpcPool.RpcPool])

    const quantity = (method: string, ...params: ReadonlyArray<unknown>) =>
      Effect.mapError(pool.request(method, params, { schema: Schema.BigInt }), outage)

    /** The newest child block as of an Ethereum height. Its number is 0 if there is none. */
    const minedAt = (block: number) =>
      Effect.gen(function* () {
        const blknum = Number(yield* contract.call("nextChildBlock", [], { block })) - BLOCK_INTERVAL
        const [hash, timestamp] = yield* contract.call("blocks", [BigInt(blknum)], { block })
        return { blknum, hash, timestamp: Number(timestamp) }
      }).pipe(Effect.mapError(outage))

    const submissions = ({ from, to }: Range): Effect.Effect<ReadonlyArray<Submission>, EthereumError> =>
      Effect.mapBoth(contract.getLogs({ events: ["BlockSubmitted"], fromBlock: from, toBlock: to }), {
        onFailure: outage,
        onSuccess: (events) =>
          events.map(({ args, blockNumber }) => ({
            blknum: Number(args.blknum),
            hash: args.root,
            timestamp: Number(args.timestamp),
            ethHeight: Number(blockNumber),
          })),
      })

    const terms = Effect.all({
      authority: contract.call("authority"),
      activated: contract.call("isChildChainActivated"),
      minExitPeriod: Effect.map(contract.call("minExitPeriod"), Number),
    }).pipe(
      Effect.mapError((error) => {
        const detail = `${address} is not a root chain contract on this network. Check PLASMA_CONTRACT and PLASMA_RPC_URL.`
        return error._tag === "RpcError" ? outage(error) : new FatalError({ reason: "no_contract", detail })
      }),
    )

    return {
      address,
      domain: Eip712.domain(address),
      quantity,
      minedAt,
      submissions,
      terms,
      height: Effect.map(quantity("eth_blockNumber"), Number),
      isSyncing: Effect.mapBoth(pool.request("eth_syncing"), { onFailure: outage, onSuccess: (is) => is !== false }),
      isExitable: (exitId: bigint, block: number) =>
        Effect.mapError(contract.call("isExitable", [exitId], { block }), outage),
    }
  }),
}) {
  /** The contract, and the Chain that it is on. */
  static readonly layer = Layer.provideMerge(RootChain.Default, network)
}
