/** The operator's account: it submits roots, and sends nothing else. */
import { RpcPool } from "chainwarden"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { encodeFunctionData } from "viem"
import * as BlockQueue from "../core/blockQueue.js"
import { abi } from "../shared/abi.js"
import * as Shared from "../shared/config.js"
import { EthereumError, FatalError } from "../shared/errors.js"
import { RootChain } from "../shared/rootChain.js"
import { settings } from "./config.js"

/** The authority. A block's number fixes its nonce, so it signs for itself and has no use for a Transactor's nonces. */
export class Authority extends Effect.Service<Authority>()("plasma/Authority", {
  effect: Effect.gen(function* () {
    const [rootChain, pool, { blockTime }] = yield* Effect.all([RootChain, RpcPool.RpcPool, Shared.settings])
    const { authority: account, gasPerSubmission, queue, reserveDays } = yield* settings
    const { address } = account

    const verify = Effect.flatMap(rootChain.terms, ({ authority, activated }) => {
      if (authority === address.toLowerCase() && activated) return Effect.void
      const detail = `PLASMA_AUTHORITY_KEY must be the key of ${authority}, which must have called activateChildChain.`
      return new FatalError({ reason: "wrong_authority", detail })
    })

    /** The nonce and the block are read at one height, so that neither a reorg nor a lagging node looks like misuse. */
    const requireMined = (block: BlockQueue.Block) =>
      Effect.gen(function* () {
        const height = yield* rootChain.height
        const used = yield* rootChain.quantity("eth_getTransactionCount", address, BigInt(height))
        if (used <= BlockQueue.nonceOf(block) || (yield* rootChain.minedAt(height)).blknum >= block.blknum) return
        const detail = `another transaction took the nonce of block ${block.blknum}. ${address} must send only roots.`
        return yield* new FatalError({ reason: "nonce_used", detail })
      })

    const refused = (block: BlockQueue.Block, error: RpcPool.RpcError) => {
      switch (BlockQueue.classify(error.code, error.detail)) {
        case "retry":
          return Effect.logDebug(`Block ${block.blknum} will be sent again: ${error.detail}`)
        case "nonce-used":
          return requireMined(block)
        case "locked":
          return new FatalError({ reason: "account_locked", detail: `the node refuses ${address}. Use another node.` })
        case "unexpected":
          return new EthereumError({ message: error.message })
      }
    }

    const submit = (block: BlockQueue.Block, gasPrice: bigint) =>
      Effect.gen(function* () {
        const data = encodeFunctionData({ abi, functionName: "submitBlock", args: [block.hash] })
        const call = { chainId: yield* pool.chainId, to: rootChain.address, data, gas: gasPerSubmission, gasPrice }
        const signed = yield* Effect.promise(() =>
          account.signTransaction({ ...call, nonce: BlockQueue.nonceOf(block) }),
        )
        yield* Effect.catchTag(pool.request("eth_sendRawTransaction", [signed]), "RpcError", (error) =>
          refused(block, error),
        )
      })

    const plan = {
      blocksPerDay: Math.ceil(Duration.toMillis("1 day") / (Duration.toMillis(blockTime) * queue.enqueueGap)),
      days: reserveDays,
      gasPerSubmission,
      maxGasPrice: queue.maxGasPrice,
    }
    const reserve = Effect.map(rootChain.quantity("eth_getBalance", address, "latest"), (balance) => ({
      ...plan,
      required: BlockQueue.gasReserve(plan),
      balance,
    }))

    return { verify, submit, reserve }
  }),
}) {}
