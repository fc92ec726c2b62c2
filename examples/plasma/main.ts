/** The whole system on a local chain, honest and then not. It exits with 0 only if every step ends as it should. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as Console from "effect/Console"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { formatEther, type Hex, parseEther } from "viem"
import * as Merkle from "./core/merkle.js"
import * as Position from "./core/position.js"
import { ETH, type Output, type Signed } from "./core/transaction.js"
import * as Network from "./dev/network.js"
import * as Replies from "./dev/replies.js"
import * as Services from "./dev/services.js"
import { bonds, mined } from "./dev/wallet.js"
import { Receipt } from "./shared/client.js"

class WrongOutcomeError extends Data.TaggedError("WrongOutcomeError")<{ readonly message: string }> {}

/** The fee in fees.json, in wei. */
const FEE = 1000n

const check = (claim: string, holds: boolean) =>
  holds ? Console.log(`  ✓ ${claim}`) : new WrongOutcomeError({ message: `This does not hold: ${claim}` })

const to = ({ address }: { readonly address: Hex }, amount: bigint): Output => ({
  owner: address,
  currency: ETH,
  amount,
})

const setUp = Effect.gen(function* () {
  yield* Console.log("Starting anvil, the contract, the server and the watcher")
  const network = yield* Network.make()
  const server = yield* Services.server(network.settings)
  const watcher = yield* Services.watcher(network.settings, server.url)
  const [alice, bob, mallory] = yield* Effect.all([
    network.wallet("alice"),
    network.wallet("bob"),
    network.wallet("mallory"),
  ])
  const status = watcher.call("status.get", {}, Replies.Status)
  const submit = ({ bytes }: Signed) => watcher.call("transaction.submit", { transaction: bytes }, Receipt)
  return {
    network,
    server,
    watcher,
    alice,
    bob,
    mallory,
    status,
    submit,
    /** Pays, waits until the watcher has validated the block, and gives the position of the first output. */
    pay: Effect.fnUntraced(function* (payment: Signed) {
      const { blknum, txindex } = yield* network.mineUntil("the payment to be taken", submit(payment))
      yield* network.mineUntil("its block", status, (now) => now.last_validated_child_block_number >= blknum)
      return Position.make(blknum, txindex)
    }),
    balance: ({ address }: { readonly address: Hex }) =>
      Effect.map(watcher.call("account.get_balance", { address }, Replies.Balances), ([eth]) => eth?.amount ?? 0n),
    exitData: (utxo_pos: bigint) => watcher.call("utxo.get_exit_data", { utxo_pos }, Replies.ExitData),
    reported: (name: string) =>
      network.mineUntil(name, status, (now) => now.byzantine_events.some(({ event }) => event === name)),
    /** Lets every exit mature, has Alice process them, and gives what an address gained. */
    payout: Effect.fnUntraced(function* ({ address }: { readonly address: Hex }) {
      const before = yield* network.balanceOf(address)
      yield* network.skip(2 * Network.EXIT_PERIOD + 1)
      yield* alice.processExits()
      return (yield* network.balanceOf(address)) - before
    }),
  }
})

type Stage = Effect.Effect.Success<typeof setUp>

/** Gives the position of Alice's change. */
const honest = Effect.fnUntraced(function* ({ alice, bob, pay, balance, exitData, payout }: Stage) {
  yield* Console.log("\nAlice deposits 10 ETH and pays Bob 3 and then 1. Bob exits the 3")
  const deposit = yield* alice.deposit(parseEther("10"))
  const first = yield* pay(yield* alice.sign([deposit], [to(bob, parseEther("3")), to(alice, parseEther("7") - FEE)]))
  const change = parseEther("6") - 2n * FEE
  const second = yield* pay(yield* alice.sign([first + 1n], [to(bob, parseEther("1")), to(alice, change)]))
  yield* check(`Alice has ${formatEther(change)} ETH on the child chain`, (yield* balance(alice)) === change)
  yield* check("Bob has 4 ETH there", (yield* balance(bob)) === parseEther("4"))
  yield* bob.exit(yield* exitData(first))
  yield* check("Bob got 3 ETH and his bond on the root chain", (yield* payout(bob)) === parseEther("3") + bonds.exit)
  return second + 1n
})

const cheatingExit = Effect.fnUntraced(function* (stage: Stage) {
  const { network, watcher, bob, mallory, status, pay } = stage
  yield* Console.log("\nMallory pays Bob, and then exits the output that she spent")
  const deposit = yield* mallory.deposit(parseEther("2"))
  const spent = yield* pay(yield* mallory.sign([deposit], [to(mallory, parseEther("2") - FEE)]))
  yield* pay(yield* mallory.sign([spent], [to(bob, parseEther("2") - 2n * FEE)]))
  yield* mallory.exit(yield* stage.exitData(spent))
  const [found] = (yield* stage.reported("invalid_exit")).byzantine_events
  yield* check(`the watcher reports invalid_exit at ${spent}`, `${found?.details.utxo_pos}` === `${spent}`)
  yield* bob.challenge(yield* watcher.call("utxo.get_challenge_data", { utxo_pos: spent }, Replies.ChallengeData))
  const after = yield* network.mineUntil("the report to clear", status, (now) => now.byzantine_events.length === 0)
  yield* check("Bob challenged it, the report cleared, and the watcher goes on", !after.halted)
  yield* check("Mallory got nothing, and lost her bond", (yield* stage.payout(mallory)) === 0n)
})

const withholding = Effect.fnUntraced(function* (stage: Stage, change: Position.Position) {
  const { network, server, watcher, alice, bob } = stage
  yield* Console.log("\nThe operator submits the root of Alice's next payment to Bob, and withholds the block")
  const payment = yield* alice.sign([change], [to(bob, parseEther("5")), to(alice, parseEther("1") - 3n * FEE)])
  const root = Merkle.root([payment.unsigned])
  yield* server.stop
  yield* mined((yield* network.wallet("authority")).contract.send("submitBlock", [root]))
  const { halted, byzantine_events } = yield* stage.reported("block_withholding")
  yield* check("the watcher reports block_withholding, and halts", halted && byzantine_events[0]?.details.hash === root)
  const refusal = yield* Effect.merge(stage.submit(payment))
  yield* check("it forwards no more payments", "code" in refusal && refusal.code === "submit:byzantine_chain")
  yield* bob.exitInFlight(
    yield* watcher.call("in_flight_exit.get_data", { txbytes: payment.bytes }, Replies.InFlightData),
  )
  yield* bob.piggybackOutputs(payment.unsigned)
  const due = parseEther("5") + bonds.inFlight + bonds.piggyback
  yield* check("Bob got his 5 ETH and his bonds by an in-flight exit", (yield* stage.payout(bob)) === due)
})

Effect.gen(function* () {
  const stage = yield* setUp
  const change = yield* honest(stage)
  yield* cheatingExit(stage)
  yield* withholding(stage, change)
  yield* Console.log("\nEvery step ended as it should.")
}).pipe(Effect.scoped, Logger.withMinimumLogLevel(LogLevel.Warning), NodeRuntime.runMain)
