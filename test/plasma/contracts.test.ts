import { expect, it } from "@effect/vitest"
import { formatAbi } from "abitype"
import { Effect } from "effect"
import { type Hex, keccak256 } from "viem"
import * as Merkle from "../../examples/plasma/core/merkle.js"
import * as Position from "../../examples/plasma/core/position.js"
import * as Transaction from "../../examples/plasma/core/transaction.js"
import { compiled } from "../../examples/plasma/dev/compile.js"
import * as Network from "../../examples/plasma/dev/network.js"
import { bonds, mined, type Wallet } from "../../examples/plasma/dev/wallet.js"
import { abi } from "../../examples/plasma/shared/abi.js"
import { ETH, live, out } from "./support.js"

const { EXIT_PERIOD } = Network
const reverts = (name: string, call: Effect.Effect<unknown, any, any>) =>
  Effect.map(Effect.flip(call), (error) => expect(error.revert?.name ?? error).toBe(name))
const spendOf = ({ unsigned, sigs }: Transaction.Signed) => ({ txBytes: unsigned, inputIndex: 0, witness: sigs[0]! })
const names = ({ events }: any) => events.map((event: any) => event.eventName).slice(0, -1)

/** The contract alone: the test plays the operator. */
const setUp = Effect.gen(function* () {
  const network = yield* Network.make()
  const [operator, alice, bob, keeper] = yield* Effect.forEach(
    ["authority", "alice", "bob", "mallory"] as const,
    network.wallet,
  )
  const blocks = new Map<number, Array<Hex>>()
  const data = (utxo_pos: bigint) => {
    const { blknum, txindex } = Position.split(utxo_pos)
    return { utxo_pos, txbytes: blocks.get(blknum)![txindex]!, proof: Merkle.proof(blocks.get(blknum)!, txindex) }
  }
  return {
    network,
    alice: alice!,
    bob: bob!,
    keeper: keeper!,
    data,
    deposit: (wallet: Wallet, amount: bigint) =>
      Effect.tap(wallet.deposit(amount), (position) =>
        blocks.set(Position.split(position).blknum, [Transaction.encode(Transaction.deposit(out(wallet, amount)))]),
      ),
    publish: Effect.fnUntraced(function* (...transactions: Array<{ unsigned: Hex }>) {
      const leaves = transactions.map(({ unsigned }) => unsigned)
      const { events } = yield* mined(operator!.contract.send("submitBlock", [Merkle.root(leaves)]))
      const { blknum } = events[0]!.args as any
      blocks.set(Number(blknum), leaves)
      return Position.make(blknum)
    }),
    flight: ({ tx, unsigned, sigs }: Transaction.Signed) => ({
      in_flight_tx: unsigned,
      input_txs: tx.inputs.map((input) => data(input).txbytes),
      input_txs_inclusion_proofs: tx.inputs.map((input) => data(input).proof),
      in_flight_tx_sigs: sigs,
    }),
    settle: Effect.zipRight(network.skip(2 * EXIT_PERIOD + 1), keeper!.processExits()),
    vault: network.balanceOf(network.contract),
  }
})

it("has the ABI that the services use", async () => {
  const built = await Effect.runPromise(compiled("RootChain"))
  expect([...formatAbi(abi)].sort()).toEqual([...formatAbi(built.abi)].sort())
})

it("guards deposits, blocks and standard exits, and pays the oldest output first", () =>
  live(function* () {
    const { network, alice, bob, keeper, data, deposit, publish, settle, vault } = yield* setUp
    const bytes = Transaction.encode(Transaction.deposit(out(alice, 5n)))
    const claim = Transaction.withSignatures(Transaction.feeClaim(1000, out(alice, 5n)), [])
    const depositing = (wallet: Wallet, tx: Hex, value: bigint) => wallet.contract.send("deposit", [tx], { value })
    yield* reverts("BadDeposit", depositing(alice, bytes, 4n))
    yield* reverts("BadDeposit", depositing(alice, claim.unsigned, 5n))
    yield* reverts("NotOwner", depositing(bob, bytes, 5n))
    yield* reverts("MalformedTransaction", depositing(alice, `${bytes}00`, 5n))
    yield* reverts("MalformedTransaction", depositing(alice, `0xf900${bytes.slice(4)}`, 5n))
    yield* reverts("NotAuthority", alice.contract.send("submitBlock", [keccak256(bytes)]))

    const first = yield* deposit(alice, 100n)
    const split = yield* alice.sign([first], [out(alice, 50n), out(alice, 45n)])
    const older = yield* publish(split, claim)
    yield* network.skip(100)
    const onward = yield* alice.sign([older], [out(alice, 20n), out(alice, 30n)])
    const newer = yield* publish(onward)
    const fee = Position.make(1000, 1)

    yield* reverts("NotOwner", bob.exit(data(newer)))
    yield* reverts("NotIncluded", alice.exit({ ...data(newer), utxo_pos: older }))
    yield* reverts("NoSuchOutput", alice.exit(data(newer + 2n)))
    const args = { utxoPos: newer, rlpOutputTx: onward.unsigned, outputTxInclusionProof: data(newer).proof }
    yield* reverts("WrongBond", alice.contract.send("startStandardExit", [args], { value: 1n }))
    const started = yield* Effect.forEach([newer + 1n, fee, newer, older, older + 1n], (at) => alice.exit(data(at)))
    const ids = started.map(({ events }: any) => events[0].args.exitId)
    expect(ids[0]).toBe((BigInt(onward.hash) >> 105n) | (1n << 152n))
    yield* reverts("ExitExists", alice.exit(data(newer)))

    const challenge = {
      exit_id: ids[3],
      exiting_tx: split.unsigned,
      txbytes: onward.unsigned,
      input_index: 0,
      sig: onward.sigs[0],
    }
    const forged = yield* bob.sign(onward.tx.inputs, onward.tx.outputs)
    yield* reverts("BadWitness", bob.challenge({ ...challenge, sig: forged.sigs[0] }))
    yield* reverts("NotSpent", bob.challenge({ ...challenge, exit_id: ids[4] }))
    yield* bob.challenge(challenge)
    yield* reverts("NoSuchExit", bob.challenge(challenge))

    expect(names(yield* keeper.processExits())).toEqual([])
    yield* reverts("NotTopExit", keeper.contract.send("processExits", [1n, ETH, ids[0], 1n]))
    const { events } = yield* settle
    expect(events.slice(0, -1).map(({ eventName, args }: any) => [eventName, args.utxoPos])).toEqual([
      ["ExitOmitted", older],
      ...[older + 1n, fee, newer, newer + 1n].map((position) => ["ExitFinalized", position]),
    ])
    expect(yield* vault).toBe(0n)
    yield* reverts("OutputFinalized", alice.exit(data(newer)))
    yield* reverts("EmptyQueue", keeper.processExits())

    // An owner that refuses ether holds up nobody, and can collect later.
    yield* bob.exit(data(yield* deposit(bob, 7n)))
    yield* network.node.rpc("anvil_setCode", [bob.address, "0x5f5ffd"])
    expect(names(yield* settle)).toEqual(["ExitFinalized"])
    yield* network.node.rpc("anvil_setCode", [bob.address, "0x"])
    expect(yield* vault).toBe(7n + bonds.exit)
    yield* mined(bob.contract.send("withdrawOwed", [ETH, keeper.address]))
    expect(yield* vault).toBe(0n)
  }))

it("pays the inputs of an in-flight exit that is not canonical, and pays nothing twice", () =>
  live(function* () {
    const { network, alice, bob, keeper, data, deposit, publish, flight, settle, vault } = yield* setUp
    const piggyback = (wallet: Wallet, side: "Input" | "Output", hash: Hex, index: number) =>
      mined(wallet.contract.send(`piggybackInFlightExitOn${side}`, [hash, index], { value: bonds.piggyback }))
    const [one, two] = [yield* deposit(alice, 10n), yield* deposit(alice, 20n)]
    const payment = yield* alice.sign([one, two], [out(bob, 30n)])
    const rival = yield* alice.sign([one], [out(alice, 10n)])
    const rivalAt = yield* publish(rival)

    yield* reverts("Overspent", bob.exitInFlight(flight(yield* alice.sign([one], [out(bob, 6n), out(bob, 5n)]))))
    yield* reverts("BadInputs", bob.exitInFlight(flight(yield* alice.sign([one, one], [out(bob, 20n)]))))
    yield* reverts("BadWitness", bob.exitInFlight(flight(yield* bob.sign([one], [out(bob, 10n)]))))
    yield* bob.exitInFlight(flight(payment))
    yield* reverts("NotOwner", piggyback(alice, "Output", payment.hash, 0))
    yield* piggyback(bob, "Output", payment.hash, 0)
    yield* reverts("AlreadyPiggybacked", piggyback(bob, "Output", payment.hash, 0))
    yield* piggyback(alice, "Input", payment.hash, 0)
    yield* piggyback(alice, "Input", payment.hash, 1)

    const compete = (signed: Transaction.Signed, position: bigint, proof: Hex) =>
      mined(
        keeper.contract.send("challengeInFlightExitNotCanonical", [payment.hash, 0, spendOf(signed), position, proof]),
      )
    yield* reverts("SameTransaction", compete(payment, 0n, "0x"))
    yield* compete(rival, rivalAt, data(rivalAt).proof)
    yield* reverts("NotOlder", compete(rival, 0n, "0x"))
    yield* mined(keeper.contract.send("challengeInFlightExitInputSpent", [payment.hash, 0, spendOf(rival)]))

    const late = yield* publish(payment)
    const respond = bob.contract.send("respondToNonCanonicalChallenge", [payment.unsigned, late, data(late).proof])
    yield* reverts("WrongPhase", respond)
    yield* network.skip(EXIT_PERIOD / 2)
    yield* reverts("NotOlder", respond)
    yield* reverts("WrongPhase", compete(rival, 0n, "0x"))
    yield* reverts("AlreadyPiggybacked", bob.contract.send("deleteNonPiggybackedInFlightExit", [payment.hash]))
    expect(names(yield* settle)).toEqual(["InFlightExitInputWithdrawn", "InFlightExitFinalized"])
    expect(yield* vault).toBe(10n)

    // Started again and left unchallenged, it still pays no output: one of its inputs is gone.
    yield* bob.exitInFlight(flight(payment))
    yield* piggyback(bob, "Output", payment.hash, 0)
    expect(names(yield* settle)).toEqual(["InFlightExitFinalized"])

    // An output that leaves by both kinds of exit is paid once.
    yield* alice.exitInFlight(flight(rival))
    yield* piggyback(alice, "Output", rival.hash, 0)
    yield* alice.exit(data(rivalAt))
    expect(names(yield* settle)).toEqual(["InFlightExitOutputWithdrawn", "InFlightExitFinalized", "ExitOmitted"])
    yield* reverts("OutputFinalized", alice.exit(data(one)))
    expect(yield* vault).toBe(0n)
  }))
