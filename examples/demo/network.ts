/** The world outside the program: a local node, a token on it, people who trade, and a cable that can be pulled. */
import { readFileSync } from "node:fs"
import { type Duration, Effect, Random } from "effect"
import { type Address, encodeDeployData, encodeFunctionData, getContractAddress, type Hex, parseAbi } from "viem"
import { account, anvil } from "../support/anvil.js"
import { proxy } from "../support/proxy.js"
import { compile } from "../support/solc.js"

/** What the demo uses of Token.sol. */
export const tokenAbi = parseAbi([
  "constructor(address[] holders, uint256 amount)",
  "event Transfer(address indexed from, address indexed to, uint256 amount)",
  "function transfer(address to, uint256 amount)",
  "function balanceOf(address holder) view returns (uint256)",
])

const addressOf = (index: number): Address => account(index).address.toLowerCase() as Address

/** Who holds the token. */
export const holders = { alice: addressOf(0), bob: addressOf(1), carol: addressOf(2), dave: addressOf(3) } as const

const everyone = Object.values(holders)

/** Anvil with the token deployed. Each transaction is mined in a block of its own. */
export class Network extends Effect.Service<Network>()("demo/Network", {
  scoped: Effect.gen(function* () {
    const node = yield* anvil({ args: ["--slots-in-an-epoch", "8"] })
    const { bytecode } = yield* compile(readFileSync(new URL("Token.sol", import.meta.url), "utf8"), "Token")
    const send = (transaction: { from: Address; to?: Address; data: Hex }) =>
      node.rpc("eth_sendTransactionSync", [transaction])

    const token = getContractAddress({ from: holders.alice, nonce: 0n })
    yield* send({
      from: holders.alice,
      data: encodeDeployData({ abi: tokenAbi, bytecode, args: [everyone, 1_000_000n] }),
    })

    const transfer = Effect.gen(function* () {
      const [from = holders.alice, to = holders.bob] = yield* Random.shuffle(everyone)
      const amount = BigInt(yield* Random.nextIntBetween(1, 100))
      const data = encodeFunctionData({ abi: tokenAbi, functionName: "transfer", args: [to, amount] })
      yield* send({ from, to: token, data })
    })

    return {
      token,
      cable: yield* proxy(node),
      /** Makes transfers of random amounts between random holders. */
      trade: (count: number, pause: Duration.DurationInput = "80 millis") =>
        Effect.repeatN(Effect.delay(transfer, pause), count - 1),
      /** Replaces the newest blocks with empty ones, so that their transfers never happened. */
      reorg: (depth: number) => node.rpc("anvil_reorg", [depth, []]),
      mine: (blocks: number) => node.rpc("anvil_mine", [blocks]),
      height: Effect.map(node.rpc<Hex>("eth_blockNumber"), BigInt),
      balanceOf: (holder: Address) => {
        const data = encodeFunctionData({ abi: tokenAbi, functionName: "balanceOf", args: [holder] })
        return Effect.map(node.rpc<Hex>("eth_call", [{ to: token, data }, "latest"]), BigInt)
      },
    }
  }),
}) {}
