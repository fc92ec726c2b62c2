/** The methods that give the arguments of the contract's exits and challenges. */
import * as Effect from "effect/Effect"
import type { Hex } from "viem"
import * as Decode from "../core/decode.js"
import * as ExitProcessor from "../core/exitProcessor.js"
import * as Merkle from "../core/merkle.js"
import * as Position from "../core/position.js"
import * as Transaction from "../core/transaction.js"
import { Database, stored } from "../shared/database.js"
import { ApiError, type Method, type Params, read } from "../shared/http.js"
import { Exits } from "./exits.js"

const found = <A>(value: A | undefined, code: string): Effect.Effect<A, ApiError> =>
  value === undefined ? new ApiError({ code }) : Effect.succeed(value)

/** The unsigned transactions of a block. */
const leavesAt = (position: Position.Position) =>
  Effect.gen(function* () {
    const database = yield* Database
    const { blknum } = Position.split(position)
    const deposit = yield* database.depositAt(blknum)
    if (deposit !== undefined) return [Transaction.encode(Transaction.deposit(deposit))]
    return (yield* database.transactions(blknum)).map((bytes) => stored(bytes).unsigned)
  })

/** The transaction that made an output, and its proof. */
const prove = (position: Position.Position, code: string) =>
  Effect.gen(function* () {
    const { txindex, oindex } = Position.split(position)
    const leaves = yield* leavesAt(position)
    const txbytes = yield* found(leaves[txindex], code)
    yield* found((yield* Decode.unsigned(txbytes)).outputs[oindex], code)
    return { txbytes, proof: Merkle.proof(leaves, txindex) }
  })

const spendData = ({ signed, inputIndex, sig }: ExitProcessor.Spend) => ({
  txbytes: signed.unsigned,
  input_index: inputIndex,
  sig,
})

/** The open in-flight exit that a request names by its hash. */
const inFlightExit = (params: Params) =>
  Effect.gen(function* () {
    const hash = yield* read.hash(params, "txhash")
    const world = yield* (yield* Exits).world
    const exit = world.inFlight.findLast(({ signed }) => signed.hash === hash)
    return { world, exit: yield* found(exit, "in_flight_exit:not_found") }
  })

const inclusion = (position: Position.Position | undefined) =>
  Effect.gen(function* () {
    if (position === undefined) return { tx_pos: 0n, proof: "0x" as Hex }
    return { tx_pos: position, proof: (yield* prove(position, "exit:invalid")).proof }
  })

const spentPiggyback = (params: Params, side: "inputs" | "outputs") =>
  Effect.gen(function* () {
    const { world, exit } = yield* inFlightExit(params)
    const index = yield* read.integer(params, "index")
    const evidence = ExitProcessor.spentPiggybacks(world, exit)[side].find((one) => BigInt(one.index) === index)
    return { exit, index, spend: spendData((yield* found(evidence, "challenge:no_double_spend_on_piggyback")).spend) }
  })

/** The methods, by name. */
export const methods: Readonly<Record<string, Method<Database | Exits>>> = {
  "utxo.get_exit_data": Effect.fnUntraced(function* (params) {
    const position = yield* read.integer(params, "utxo_pos")
    const unspent = yield* (yield* Database).utxos([position])
    if (Position.isDeposit(position)) yield* found(unspent.get(position), "exit:invalid")
    return { utxo_pos: position, ...(yield* prove(position, "exit:invalid")) }
  }),

  "utxo.get_challenge_data": Effect.fnUntraced(function* (params) {
    const position = yield* read.integer(params, "utxo_pos")
    const world = yield* (yield* Exits).world
    const exit = yield* found(
      world.exits.findLast((one) => one.position === position),
      "challenge:exit_not_found",
    )
    const spend = yield* found(ExitProcessor.spendOf(world, position), "challenge:utxo_not_spent")
    return { exit_id: exit.exitId, exiting_tx: exit.txbytes, ...spendData(spend) }
  }),

  "in_flight_exit.get_data": Effect.fnUntraced(function* (params) {
    const { tx, unsigned, sigs } = yield* Effect.mapError(
      Decode.signed(yield* read.bytes(params, "txbytes")),
      (reason) => new ApiError({ code: `in_flight_exit:${reason}` }),
    )
    const inputs = yield* Effect.forEach(tx.inputs, (input) => prove(input, "in_flight_exit:tx_for_input_not_found"))
    return {
      in_flight_tx: unsigned,
      input_txs: inputs.map((input) => input.txbytes),
      input_utxos_pos: tx.inputs,
      input_txs_inclusion_proofs: inputs.map((input) => input.proof),
      in_flight_tx_sigs: sigs,
    }
  }),

  "in_flight_exit.get_competitor": Effect.fnUntraced(function* (params) {
    const { world, exit } = yield* inFlightExit(params)
    const rivals = exit.includedAt === undefined ? ExitProcessor.competitors(world, exit) : []
    const { index, spend } = yield* found(rivals[0], "challenge:competitor_not_found")
    return { index, spend: spendData(spend), ...(yield* inclusion(spend.includedAt)) }
  }),

  "in_flight_exit.prove_canonical": Effect.fnUntraced(function* (params) {
    const { exit } = yield* inFlightExit(params)
    const position = yield* found(exit.includedAt, "challenge:canonical_not_found")
    return { in_flight_tx: exit.signed.unsigned, ...(yield* inclusion(position)) }
  }),

  "in_flight_exit.get_input_challenge_data": (params) =>
    Effect.map(spentPiggyback(params, "inputs"), ({ index, spend }) => ({ index, spend })),

  "in_flight_exit.get_output_challenge_data": Effect.fnUntraced(function* (params) {
    const { exit, index, spend } = yield* spentPiggyback(params, "outputs")
    const { tx_pos, proof } = yield* inclusion(exit.includedAt)
    return { in_flight_tx: exit.signed.unsigned, utxo_pos: tx_pos + index, proof, spend }
  }),
}
