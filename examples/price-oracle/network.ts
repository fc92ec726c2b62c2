/** The world outside the oracle: a local node, its contracts, a customer, and three feeds that can be bent. */
import { readFileSync } from "node:fs"
import { Effect } from "effect"
import {
  type Address,
  encodeDeployData,
  encodeFunctionData,
  getAddress,
  type Hex,
  parseEventLogs,
  type RpcLog,
  type RpcTransactionReceipt,
  toHex,
} from "viem"
import { account, anvil } from "../support/anvil.js"
import { compile } from "../support/solc.js"
import { feedAbi, oracleAbi } from "./abi.js"

const [admin, customer] = [account(0).address, account(1).address]

/** The oracle's account. */
export const reporter = account(2)

/** Anvil with the contracts deployed. Each transaction is mined in a block of its own. */
export class Network extends Effect.Service<Network>()("price-oracle/Network", {
  scoped: Effect.gen(function* () {
    const { rpc, ws } = yield* anvil()
    const source = readFileSync(new URL("Oracle.sol", import.meta.url), "utf8")
    const send = (transaction: { from: Address; to?: Address; data: Hex }) =>
      rpc<RpcTransactionReceipt>("eth_sendTransactionSync", [{ ...transaction, gas: toHex(2_000_000) }])
    const deploy = (data: Hex) =>
      Effect.map(send({ from: admin, data }), (receipt) => getAddress(receipt.contractAddress ?? ""))

    const { bytecode } = yield* compile(source, "Oracle")
    const oracle = yield* deploy(encodeDeployData({ abi: oracleAbi, bytecode, args: [reporter.address] }))
    const feed = deploy((yield* compile(source, "Feed")).bytecode)
    const feeds = yield* Effect.all({ main: feed, pivot: feed, fallback: feed })
    const request = (id: bigint) => ({
      from: customer,
      to: oracle,
      data: encodeFunctionData({ abi: oracleAbi, functionName: "request", args: [id, "ETH"] }),
    })
    const quantity = (method: string, ...params: ReadonlyArray<unknown>) => Effect.map(rpc<Hex>(method, params), Number)

    return {
      ws,
      oracle,
      feeds,
      /** Sets a feed's price, dated some seconds ago. */
      set: (slot: keyof typeof feeds, dollars: bigint, age = 0n) => {
        const data = encodeFunctionData({ abi: feedAbi, functionName: "set", args: [dollars, age] })
        return send({ from: admin, to: feeds[slot], data })
      },
      request: (id: bigint) => rpc("eth_sendTransaction", [request(id)]),
      /** Replaces the blocks above a height. Of all that they held only one request comes back, a block later. */
      reorg: (above: number, id: bigint) =>
        Effect.gen(function* () {
          yield* rpc("anvil_reorg", [(yield* quantity("eth_blockNumber")) - above, [[request(id), 1]]])
          yield* rpc("evm_mine")
        }),
      height: quantity("eth_blockNumber"),
      mine: rpc("evm_mine"),
      automine: (on: boolean) => rpc("evm_setAutomine", [on]),
      /** How many transactions the oracle has sent: those that are mined, or the pending ones as well. */
      sent: (tag: "latest" | "pending") => quantity("eth_getTransactionCount", reporter.address, tag),
      /** Every answer on the chain. */
      answers: Effect.map(rpc<Array<RpcLog>>("eth_getLogs", [{ address: oracle, fromBlock: "0x0" }]), (logs) =>
        parseEventLogs({ abi: oracleAbi, eventName: "Answered", logs }).map(({ args }) => args),
      ),
    }
  }),
}) {}
