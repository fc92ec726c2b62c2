/** The root chain contract, read through the Chain's pool of endpoints. */
import { Chain } from "chainwarden"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { BaseError, getContract, type PublicClient, RpcRequestError } from "viem"
import * as Eip712 from "../core/eip712.js"
import { BLOCK_INTERVAL } from "../core/position.js"
import { abi } from "./abi.js"
import { settings } from "./config.js"
import { EthereumError, FatalError } from "./errors.js"

const toError = (error: unknown): EthereumError => {
  if (!(error instanceof BaseError)) return new EthereumError({ message: String(error) })
  const refusal = error.walk((cause) => cause instanceof RpcRequestError)
  return refusal instanceof RpcRequestError
    ? new EthereumError({ code: refusal.code, message: refusal.details })
    : new EthereumError({ message: error.shortMessage })
}

const network = Layer.unwrapEffect(
  Effect.map(settings, ({ endpoints, pollInterval }) => Chain.layer({ endpoints, pollInterval })),
)

/** The contract. */
export class RootChain extends Effect.Service<RootChain>()("plasma/RootChain", {
  effect: Effect.gen(function* () {
    const { contract: address, timeout } = yield* settings
    const client = yield* Chain.client
    const { read } = getContract({ address, abi, client })

    const call = <A>(use: (client: PublicClient) => Promise<A>): Effect.Effect<A, EthereumError> =>
      Effect.timeoutFail(Effect.tryPromise({ try: () => use(client), catch: toError }), {
        duration: timeout,
        onTimeout: () => new EthereumError({ message: "The Ethereum node did not answer in time." }),
      })

    /** The newest child block as of an Ethereum height. Its number is 0 if there is none. */
    const minedAt = (height: number) =>
      call(async () => {
        const at = { blockNumber: BigInt(height) }
        const blknum = Number(await read.nextChildBlock(at)) - BLOCK_INTERVAL
        const [hash, timestamp] = await read.blocks([BigInt(blknum)], at)
        return { blknum, hash, timestamp: Number(timestamp) }
      })

    const terms = Effect.gen(function* () {
      if ((yield* call(() => client.getCode({ address }))) === undefined) {
        const detail = `this network has no contract at ${address}. Check PLASMA_CONTRACT and PLASMA_RPC_URL.`
        return yield* new FatalError({ reason: "no_contract", detail })
      }
      return yield* call(async () => ({
        authority: (await read.authority()).toLowerCase(),
        activated: await read.isChildChainActivated(),
        minExitPeriod: Number(await read.minExitPeriod()),
      }))
    })

    return {
      address,
      domain: Eip712.domain(address),
      call,
      minedAt,
      terms,
      height: call(async () => Number(await client.getBlockNumber())),
      isExitable: (exitId: bigint, height: number) =>
        call(() => read.isExitable([exitId], { blockNumber: BigInt(height) })),
    }
  }),
}) {
  /** The contract, and the Chain that it is on. */
  static readonly layer = Layer.provideMerge(RootChain.Default, network)
}
