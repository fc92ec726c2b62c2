import { Effect, Logger, LogLevel, Schema, type Scope } from "effect"
import { type Hex, toRlp, zeroHash } from "viem"
import * as Position from "../../examples/plasma/core/position.js"
import * as Transaction from "../../examples/plasma/core/transaction.js"
import type * as Network from "../../examples/plasma/dev/network.js"
import * as Replies from "../../examples/plasma/dev/replies.js"
import * as Services from "../../examples/plasma/dev/services.js"
import { type Client, Receipt } from "../../examples/plasma/shared/client.js"

export const { ETH } = Transaction
export const TOKEN: Hex = `0x${"70".repeat(20)}`
export const FEE = 1000n
export const SIG: Hex = `0x${"11".repeat(64)}1b`
export const [A, B, CLAIMER] = ["aa", "bb", "cc"].map((byte): Hex => `0x${byte.repeat(20)}`) as [Hex, Hex, Hex]

export const out = (owner: Hex | { address: Hex }, amount: bigint, currency: Hex = ETH) => ({
  owner: typeof owner === "string" ? owner : owner.address,
  currency,
  amount,
})

/** A payment as it is after recovery, without the cost of a curve. */
export const recovered = (signer: Hex, inputs: ReadonlyArray<bigint>, outputs: ReadonlyArray<Transaction.Output>) => ({
  ...Transaction.withSignatures(
    Transaction.payment(inputs, outputs),
    inputs.map(() => SIG),
  ),
  signers: inputs.map(() => signer),
})

const word = (value: bigint): Hex => `0x${value.toString(16).padStart(64, "0")}`
const input = word(Position.make(1))
const output = ({ type = "0x01", owner = A, currency = ETH, amount = "0x05" }: any = {}) => [
  type,
  [owner, currency, amount],
]
const raw = (parts: any = {}) => {
  const {
    sigs = [SIG],
    type = "0x01",
    inputs = [input],
    outputs = [output()],
    data = "0x",
    metadata = zeroHash,
  } = parts
  return toRlp([sigs, type, inputs, outputs, data, metadata])
}

/** Bytes that earn each stateless error. */
export const malformed: ReadonlyArray<readonly [string, Hex]> = [
  ["malformed_transaction_rlp", "0x"],
  ["malformed_transaction_rlp", raw().slice(0, -2) as Hex],
  ["malformed_transaction_rlp", `${raw()}00`],
  ["malformed_transaction_rlp", "0xc28101"],
  ["malformed_transaction_rlp", `0x${"c1".repeat(20_000)}`],
  ["malformed_witnesses", raw({ sigs: SIG })],
  ["malformed_witnesses", raw({ sigs: ["0x01"], outputs: [] })],
  ["malformed_transaction", "0x01"],
  ["malformed_transaction", toRlp([[], "0x01", []])],
  ["malformed_transaction", raw({ type: "0x07" })],
  ["too_many_inputs", raw({ inputs: [1, 2, 3, 4, 5].map((n) => word(Position.make(n))) })],
  ["malformed_inputs", raw({ inputs: ["0x01"] })],
  ["malformed_inputs", raw({ inputs: [zeroHash] })],
  ["malformed_inputs", raw({ inputs: [word(Position.make(1000, 65_536))] })],
  ["empty_outputs", raw({ outputs: [] })],
  ["too_many_outputs", raw({ outputs: Array(5).fill(output()) })],
  ["malformed_outputs", raw({ outputs: [["0x01", A]] })],
  ["malformed_outputs", raw({ outputs: [output({ amount: `0x${"01".repeat(33)}` })] })],
  ["unrecognized_output_type", raw({ outputs: [output({ type: "0x02" })] })],
  ["malformed_address", raw({ outputs: [output({ owner: "0xaa" })] })],
  ["malformed_address", raw({ outputs: [output({ currency: "0x" })] })],
  ["output_guard_cant_be_zero", raw({ outputs: [output({ owner: ETH })] })],
  ["amount_cant_be_zero", raw({ outputs: [output({ amount: "0x" })] })],
  ["leading_zeros_in_encoded_uint", raw({ outputs: [output({ amount: "0x0005" })] })],
  ["malformed_tx_data", raw({ data: "0x01" })],
  ["malformed_metadata", raw({ metadata: "0x00" })],
  ["duplicate_inputs", raw({ inputs: [input, input] })],
  ["missing_signature", raw({ sigs: [] })],
  ["superfluous_signature", raw({ sigs: [SIG, SIG] })],
  ["signature_corrupt", raw({ sigs: [`0x${"00".repeat(64)}1b`] })],
  ["signature_corrupt", raw({ sigs: [`0x${"11".repeat(64)}01`] })],
]

/** Runs a test on the real clock, without the services' logs. */
export const live = <E>(body: () => Generator<any, void, any>) =>
  Effect.runPromise(
    (Effect.gen(body) as Effect.Effect<void, E, Scope.Scope>).pipe(
      Effect.scoped,
      Logger.withMinimumLogLevel(LogLevel.None),
    ),
  )

export const submit = (service: { call: Client }, { bytes }: { bytes: Hex }) =>
  service.call("transaction.submit", { transaction: bytes }, Receipt)

export const codeOf = (call: Effect.Effect<unknown, any>) => Effect.map(Effect.flip(call), (error) => error.code)

/** The steps that tests take with a watcher. */
export const using = (network: Network.Network, watcher: { call: Client }) => {
  const status = watcher.call("status.get", {}, Replies.Status)
  const validated = (blknum: number) =>
    network.mineUntil(`block ${blknum}`, status, (now) => now.last_validated_child_block_number >= blknum)
  return {
    status,
    validated,
    ask: (method: string, params = {}) => watcher.call(method, params, Schema.Any),
    utxos: ({ address }: { address: Hex }) => watcher.call("account.get_exitable_utxos", { address }, Replies.Utxos),
    exitData: (utxo_pos: bigint) => watcher.call("utxo.get_exit_data", { utxo_pos }, Replies.ExitData),
    challengeData: (utxo_pos: bigint) => watcher.call("utxo.get_challenge_data", { utxo_pos }, Replies.ChallengeData),
    inFlightData: ({ bytes }: { bytes: Hex }) =>
      watcher.call("in_flight_exit.get_data", { txbytes: bytes }, Replies.InFlightData),
    pay: Effect.fnUntraced(function* (payment: { bytes: Hex }) {
      const { blknum, txindex } = yield* network.mineUntil("the payment", submit(watcher, payment))
      yield* validated(blknum)
      return Position.make(blknum, txindex)
    }),
    /** Waits for exactly these byzantine events. */
    reports: (...events: Array<string>) =>
      network.mineUntil(
        `[${events}]`,
        status,
        (now) => `${now.byzantine_events.map(({ event }) => event)}` === `${events}`,
      ),
    /** Waits until every listener has read what is mined now. */
    synced: Effect.flatMap(network.node.rpc<Hex>("eth_blockNumber"), (head) =>
      network.mineUntil("the listeners", status, ({ services_synced_heights: heights }) => {
        return heights.length === 13 && heights.every(({ height }) => height >= Number(head))
      }),
    ),
  }
}

/** A server and its watcher. */
export const system = Effect.fnUntraced(function* (network: Network.Network, more: Network.Settings = {}) {
  const settings = { ...network.settings, ...more }
  const server = yield* Services.server(settings)
  const watcher = yield* Services.watcher(settings, server.url)
  return { server, watcher, ...using(network, watcher) }
})
