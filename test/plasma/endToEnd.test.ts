import { expect, it } from "@effect/vitest"
import { Contract } from "chainwarden"
import { Effect } from "effect"
import { type Hex, parseEther } from "viem"
import * as Merkle from "../../examples/plasma/core/merkle.js"
import * as Position from "../../examples/plasma/core/position.js"
import type { Signed } from "../../examples/plasma/core/transaction.js"
import { compiled } from "../../examples/plasma/dev/compile.js"
import * as Network from "../../examples/plasma/dev/network.js"
import * as Services from "../../examples/plasma/dev/services.js"
import { bonds, mined } from "../../examples/plasma/dev/wallet.js"
import { ApiError, serve } from "../../examples/plasma/shared/http.js"
import { codeOf, ETH, FEE, live, out, submit, system, using } from "./support.js"

const { EXIT_PERIOD } = Network
const MATURE = 2 * EXIT_PERIOD + 1
const spendOf = ({ txbytes, input_index, sig }: any) => ({ txBytes: txbytes, inputIndex: input_index, witness: sig })

const setUp = Effect.gen(function* () {
  const network = yield* Network.make()
  const [alice, bob, mallory] = yield* Effect.all([
    network.wallet("alice"),
    network.wallet("bob"),
    network.wallet("mallory"),
  ])
  return { network, alice, bob, mallory }
})

/** An operator that submits any root, and serves what it likes. */
const rogue = Effect.fnUntraced(function* (network: Network.Network) {
  const authority = yield* network.wallet("authority")
  const served = new Map<unknown, object>()
  const asked = new Set<unknown>()
  const forwarded: Array<unknown> = []
  const { url } = yield* serve(
    "child_chain",
    { host: "127.0.0.1", port: 0, maxBodyBytes: 9999 },
    {
      "block.get": ({ hash }) => {
        asked.add(hash)
        return served.has(hash) ? Effect.succeed(served.get(hash)) : new ApiError({ code: "get_block:not_found" })
      },
      "transaction.submit": ({ transaction }) => Effect.sync(() => forwarded.push(transaction)),
    },
  )
  let blknum = 0
  const publish = Effect.fnUntraced(function* (transactions: Array<Signed>, withheld = false) {
    blknum += 1000
    const block = { blknum, hash: Merkle.root(transactions.map(({ unsigned }) => unsigned)) }
    if (!withheld) served.set(block.hash, { ...block, transactions: transactions.map(({ bytes }) => bytes) })
    yield* mined(authority.contract.send("submitBlock", [block.hash]))
    return block
  })
  return { url, publish, asked, forwarded }
})

it("carries ETH and a token from deposit to exit, exactly", () =>
  live(function* () {
    const { network, alice, bob, mallory } = yield* setUp
    const { server, watcher, pay, utxos, ask, exitData, challengeData, synced, status } = yield* system(network)
    const factory = yield* Effect.provide(
      Contract.make({ ...(yield* compiled("Token")), transactor: alice.transactor }),
      network.context,
    )
    const token = yield* factory.deploy()
    const [ether, tokens] = [parseEther("1") + 1n, 2n ** 200n + 1n]
    yield* mined(token.send("mint", [tokens]))
    const inputs = [yield* alice.deposit(ether), yield* alice.deposit(tokens, token.address)]
    const kept = yield* bob.deposit(9n)

    const twoFees = yield* alice.sign(inputs, [out(bob, ether - FEE), out(bob, tokens - 1n, token.address)])
    yield* network.mineUntil(
      "the deposits",
      codeOf(submit(server, twoFees)),
      (code) => code === "submit:multiple_potential_currency_fees",
    )
    const outputs = [out(bob, 1n), out(bob, ether - FEE - 1n), out(bob, tokens, token.address)]
    const paid = yield* pay(yield* alice.sign(inputs, outputs))
    const merged = yield* pay(yield* bob.sign([paid, paid + 1n], [out(bob, ether - FEE)]))
    expect(yield* utxos(alice)).toEqual([])
    expect(yield* ask("account.get_balance", { address: bob.address })).toEqual([
      { currency: ETH, amount: `${ether - FEE + 9n}` },
      { currency: token.address, amount: `${tokens}` },
    ])
    const claimer = yield* network.wallet("claimer")
    const [claim] = yield* ask("account.get_exitable_utxos", { address: claimer.address })
    expect(claim).toEqual({
      ...out(claimer, FEE),
      amount: 1000,
      utxo_pos: 1000000010000,
      blknum: 1000,
      txindex: 1,
      oindex: 0,
      otype: 2,
    })
    for (const position of [inputs[0], paid + 3n, Position.make(9000), 2n ** 250n]) {
      expect(yield* codeOf(exitData(position))).toBe("exit:invalid")
    }
    expect(yield* codeOf(challengeData(merged))).toBe("challenge:exit_not_found")

    for (const position of [merged, paid + 2n, kept]) yield* bob.exit(yield* exitData(position))
    yield* claimer.exit(yield* exitData(BigInt(claim.utxo_pos)))
    yield* synced
    expect(yield* utxos(bob)).toEqual([])
    expect(yield* codeOf(challengeData(merged))).toBe("challenge:utxo_not_spent")
    const overspend = yield* bob.sign([merged], [out(alice, ether)])
    yield* network.mineUntil(
      "the server to drop it",
      codeOf(submit(server, overspend)),
      (code) => code === "submit:utxo_not_found",
    )

    const before = yield* network.balanceOf(bob.address)
    yield* network.skip(MATURE)
    yield* Effect.all([mallory.processExits(), mallory.processExits(token.address)])
    expect((yield* network.balanceOf(bob.address)) - before).toBe(ether - FEE + 9n + 3n * bonds.exit)
    expect(yield* token.call("balanceOf", [bob.address])).toBe(tokens)
    expect(yield* network.balanceOf(network.contract)).toBe(0n)
    yield* synced
    expect(yield* status).toMatchObject({ byzantine_events: [], halted: false, last_mined_child_block_number: 2000 })
    expect([yield* utxos(bob), yield* utxos(claimer)]).toEqual([[], []])

    expect(yield* codeOf(submit(watcher, overspend))).toBe("submit:utxo_not_found")
    yield* server.stop
    expect(yield* codeOf(submit(watcher, overspend))).toBe("connection:childchain_unreachable")
    expect(yield* codeOf(submit(watcher, { bytes: "0xff" }))).toBe("submit:malformed_transaction_rlp")
  }))

it("reports invalid_exit until it is challenged, and gives the evidence in each in-flight dispute", () =>
  live(function* () {
    const { network, alice, bob, mallory } = yield* setUp
    const { pay, ask, exitData, challengeData, inFlightData, reports, synced, status } = yield* system(network)
    const deposit = yield* mallory.deposit(9000n)
    const first = yield* mallory.sign([deposit], [out(mallory, 8000n)])
    const spent = yield* pay(first)
    const second = yield* mallory.sign([spent], [out(bob, 7000n)])
    yield* pay(second)
    const exit = yield* mallory.exit(yield* exitData(spent))
    const { byzantine_events, halted } = yield* reports("invalid_exit")
    expect(halted).toBe(false)
    expect(byzantine_events[0].details).toEqual({
      ...out(mallory, 8000n),
      amount: 8000,
      utxo_pos: Number(spent),
      eth_height: Number(exit.blockNumber),
      root_chain_txhash: exit.transactionHash,
      spending_txhash: second.hash,
      scheduled_finalization_time: Number(exit.events[0].args.exitableAt),
    })
    yield* bob.challenge(yield* challengeData(spent))
    yield* reports()

    // Mallory signs a second spend of an output, and exits with it.
    const double = yield* mallory.sign([spent], [out(mallory, 7000n)])
    yield* mallory.exitInFlight(yield* inFlightData(double))
    yield* mined(mallory.contract.send("piggybackInFlightExitOnInput", [double.hash, 0], { value: bonds.piggyback }))
    yield* reports("non_canonical_ife", "invalid_piggyback")
    const rival = yield* ask("in_flight_exit.get_competitor", { txhash: double.hash })
    yield* mined(
      bob.contract.send("challengeInFlightExitNotCanonical", [
        double.hash,
        rival.index,
        spendOf(rival.spend),
        BigInt(rival.tx_pos),
        rival.proof,
      ]),
    )
    const input = yield* ask("in_flight_exit.get_input_challenge_data", { txhash: double.hash, index: 0 })
    yield* mined(bob.contract.send("challengeInFlightExitInputSpent", [double.hash, 0, spendOf(input.spend)]))
    yield* reports()

    // She exits a payment that is in a block, piggybacks its spent output, and calls it not canonical.
    yield* mallory.exitInFlight(yield* inFlightData(first))
    yield* mallory.piggybackOutputs(first.unsigned)
    const { unsigned, sigs } = yield* mallory.sign([deposit], [out(mallory, 1n)])
    const competitor = { txBytes: unsigned, inputIndex: 0, witness: sigs[0] as Hex }
    yield* mined(mallory.contract.send("challengeInFlightExitNotCanonical", [first.hash, 0, competitor, 0n, "0x"]))
    yield* reports("invalid_ife_challenge", "invalid_piggyback")
    const output = yield* ask("in_flight_exit.get_output_challenge_data", { txhash: first.hash, index: 0 })
    yield* mined(
      bob.contract.send("challengeInFlightExitOutputSpent", [
        output.in_flight_tx,
        BigInt(output.utxo_pos),
        output.proof,
        spendOf(output.spend),
      ]),
    )
    yield* alice.exitInFlight(yield* inFlightData(second))
    yield* network.skip(EXIT_PERIOD / 2)
    const proof = yield* ask("in_flight_exit.prove_canonical", { txhash: first.hash })
    yield* mined(
      bob.contract.send("respondToNonCanonicalChallenge", [proof.in_flight_tx, BigInt(proof.tx_pos), proof.proof]),
    )
    yield* mined(alice.contract.send("deleteNonPiggybackedInFlightExit", [second.hash]))
    yield* reports()

    yield* network.skip(MATURE)
    yield* alice.processExits()
    yield* synced
    expect(yield* network.balanceOf(network.contract)).toBe(9000n)
    expect(yield* status).toMatchObject({ byzantine_events: [], in_flight_exits: [] })
  }))

it("halts on unchallenged_exit, and remembers an exit that robbed the vault", () =>
  live(function* () {
    const { network, bob, mallory } = yield* setUp
    const operator = yield* rogue(network)
    const settings = { ...network.settings, SLA_MARGIN: "10" }
    const watcher = yield* Services.watcher(settings, operator.url)
    const { exitData, reports, validated, status } = using(network, watcher)
    const deposit = yield* mallory.deposit(5n)
    const data = yield* network.mineUntil("the deposit", exitData(deposit))
    yield* operator.publish([yield* mallory.sign([deposit], [out(bob, 5n)])])
    yield* validated(1000)
    yield* mallory.exit(data)
    yield* reports("invalid_exit", "unchallenged_exit")
    const payment = yield* bob.sign([Position.make(1000)], [out(bob, 5n)])
    expect(yield* codeOf(submit(watcher, payment))).toBe("submit:byzantine_chain")

    yield* network.skip(MATURE)
    yield* bob.processExits()
    yield* using(network, watcher).synced
    yield* operator.publish([payment])
    yield* operator.publish([yield* bob.sign([Position.make(2000)], [out(bob, 5n)])])
    const after = yield* network.mineUntil(
      "the halt",
      status,
      (now: any) => now.halted && now.last_mined_child_block_number === 3000,
    )
    expect(after.last_validated_child_block_number).toBe(2000)

    yield* watcher.stop
    const restarted = using(network, yield* Services.watcher(settings, operator.url))
    yield* network.eventually("the halt at the start", restarted.status, (now: any) => now.halted)
    expect(yield* restarted.reports("invalid_exit", "unchallenged_exit")).toMatchObject({
      last_validated_child_block_number: 2000,
    })
    expect(operator.forwarded).toEqual([])
  }))

it("halts on invalid_block, and applies none of it", () =>
  live(function* () {
    const { network, alice, mallory } = yield* setUp
    const operator = yield* rogue(network)
    const deposit = yield* alice.deposit(5n)
    yield* operator.publish([yield* alice.sign([deposit], [out(alice, 2n), out(alice, 3n)])])
    const fair = yield* alice.sign([Position.make(1000)], [out(mallory, 2n)])
    const { hash } = yield* operator.publish([
      fair,
      yield* mallory.sign([Position.make(1000, 0, 1)], [out(mallory, 3n)]),
    ])
    yield* operator.publish([fair])

    const watcher = yield* Services.watcher(network.settings, operator.url)
    const { reports, utxos, exitData } = using(network, watcher)
    expect(yield* reports("invalid_block")).toMatchObject({
      halted: true,
      byzantine_events: [{ details: { hash, blknum: 2000, error_type: "tx_execution" } }],
    })
    expect((yield* utxos(alice)).map(({ amount }: any) => amount)).toEqual([2n, 3n])
    expect(yield* utxos(mallory)).toEqual([])
    expect(yield* codeOf(submit(watcher, fair))).toBe("submit:byzantine_chain")
    expect(operator.forwarded).toEqual([])
    yield* alice.exit(yield* exitData(Position.make(1000, 0, 1)))
  }))

it("halts on block_withholding, and the payment in the block gets out by an in-flight exit", () =>
  live(function* () {
    const { network, alice, bob } = yield* setUp
    const operator = yield* rogue(network)
    const payment = yield* alice.sign([yield* alice.deposit(5n)], [out(bob, 5n)])
    const { hash } = yield* operator.publish([payment], true)
    const served = yield* operator.publish([])
    yield* operator.publish([payment, payment])

    const settings = { ...network.settings, MAX_UNAPPLIED_BLOCKS: "2", WITHHOLDING_AFTER: "300 millis" }
    const { reports, inFlightData, status, utxos } = using(network, yield* Services.watcher(settings, operator.url))
    expect(yield* reports("block_withholding")).toMatchObject({
      halted: true,
      last_validated_child_block_number: 0,
      byzantine_events: [{ details: { hash, blknum: 1000 } }],
    })
    expect([hash, served.hash]).toEqual(expect.arrayContaining([...operator.asked]))

    yield* bob.exitInFlight(yield* network.mineUntil("the input", inFlightData(payment)))
    yield* bob.piggybackOutputs(payment.unsigned)
    yield* network.mineUntil("the exit", status, (now: any) => now.in_flight_exits[0]?.txhash === payment.hash)
    expect(yield* utxos(alice)).toEqual([])
    const before = yield* network.balanceOf(bob.address)
    yield* network.skip(MATURE)
    yield* alice.processExits()
    expect((yield* network.balanceOf(bob.address)) - before).toBe(5n + bonds.inFlight + bonds.piggyback)
  }))
