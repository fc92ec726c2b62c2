/** What a user does with a key: signs payments, and calls the root chain contract. */
import { Chain, Contract, MemoryStore, Supervision, Transactor } from "chainwarden"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { erc20Abi, type Hex, keccak256, parseEther } from "viem"
import { account } from "../../support/anvil.js"
import * as Decode from "../core/decode.js"
import * as Eip712 from "../core/eip712.js"
import * as Position from "../core/position.js"
import * as Signature from "../core/signature.js"
import * as Transaction from "../core/transaction.js"
import { abi } from "../shared/abi.js"
import type * as Replies from "./replies.js"

/** What each kind of exit puts at stake. */
export const bonds = { exit: parseEther("0.014"), inFlight: parseEther("0.037"), piggyback: parseEther("0.028") }

/** Who has which of anvil's accounts. */
export const cast = { deployer: 0, authority: 1, claimer: 2, alice: 3, bob: 4, mallory: 5 } as const

/** The name of an account. */
export type Name = keyof typeof cast

/** An account's address and key. The keys are anvil's, and public. */
export const identity = (name: Name): { readonly address: Hex; readonly key: Hex } => {
  const { address, privateKey } = account(cast[name])
  return { address: address.toLowerCase() as Hex, key: privateKey }
}

/** What wallets need in order to send. */
export const connection = (url: string) =>
  Layer.merge(Chain.layer({ endpoints: [url] }), MemoryStore.layer).pipe(Layer.provideMerge(Supervision.layer()))

/** A sender for an account. */
export const transactorOf = (key: Hex) => Transactor.make({ account: Redacted.make(key) })

/** Waits for a transaction's receipt. */
export const mined = <Receipt, E, R>(sent: Effect.Effect<Transactor.Handle<Receipt>, E, R>) =>
  Effect.flatMap(sent, (handle) => handle.await)

const vaultOf = (token: Hex): bigint => (token === Transaction.ETH ? 1n : 2n)

/** The wallet of an account. */
export const make = Effect.fnUntraced(function* (name: Name, rootChain: Hex) {
  const { address, key } = identity(name)
  const transactor = yield* transactorOf(key)
  const contract = yield* Contract.make({ abi, address: rootChain, transactor })
  const erc20 = yield* Contract.make({ abi: erc20Abi, transactor })

  const ensureQueue = (token: Hex) =>
    Effect.unlessEffect(
      mined(contract.send("addExitQueue", [vaultOf(token), token])),
      contract.call("hasExitQueue", [vaultOf(token), token]),
    )

  return {
    address,
    key,
    transactor,
    contract,

    /** Signs a payment from this account's outputs. */
    sign: (inputs: ReadonlyArray<Position.Position>, outputs: ReadonlyArray<Transaction.Output>) =>
      Effect.sync(() =>
        Signature.sign(
          Eip712.domain(rootChain),
          Transaction.payment(inputs, outputs),
          inputs.map(() => key),
        ),
      ),

    /** Deposits, and gives the position of the new output. */
    deposit: Effect.fnUntraced(function* (amount: bigint, currency: Hex = Transaction.ETH) {
      const isEth = currency === Transaction.ETH
      yield* ensureQueue(currency)
      if (!isEth) yield* mined((yield* erc20.at(currency)).send("approve", [rootChain, amount]))
      const bytes = Transaction.encode(Transaction.deposit({ owner: address, currency, amount }))
      const { events } = yield* mined(contract.send("deposit", [bytes], { value: isEth ? amount : 0n }))
      const created = yield* Effect.fromNullable(events.find((event) => event.eventName === "DepositCreated"))
      return Position.make(created.args.blknum)
    }),

    exit: ({ utxo_pos, txbytes, proof }: typeof Replies.ExitData.Type) =>
      mined(
        contract.send(
          "startStandardExit",
          [{ utxoPos: utxo_pos, rlpOutputTx: txbytes, outputTxInclusionProof: proof }],
          {
            value: bonds.exit,
          },
        ),
      ),

    challenge: (data: typeof Replies.ChallengeData.Type) =>
      mined(
        contract.send("challengeStandardExit", [
          {
            exitId: data.exit_id,
            exitingTx: data.exiting_tx,
            challengeTx: data.txbytes,
            inputIndex: data.input_index,
            witness: data.sig,
            senderData: keccak256(address),
          },
        ]),
      ),

    exitInFlight: (data: typeof Replies.InFlightData.Type) =>
      mined(
        contract.send(
          "startInFlightExit",
          [data.in_flight_tx, data.input_txs, data.input_txs_inclusion_proofs, data.in_flight_tx_sigs],
          { value: bonds.inFlight },
        ),
      ),

    /** Piggybacks each output of an in-flight exit that is this account's. */
    piggybackOutputs: Effect.fnUntraced(function* (inFlightTx: Hex) {
      for (const [index, { owner }] of (yield* Decode.unsigned(inFlightTx)).outputs.entries()) {
        const args = [keccak256(inFlightTx), index] as const
        if (owner === address)
          yield* mined(contract.send("piggybackInFlightExitOnOutput", args, { value: bonds.piggyback }))
      }
    }),

    processExits: (token: Hex = Transaction.ETH) =>
      mined(contract.send("processExits", [vaultOf(token), token, 0n, 100n])),
  }
})

/** A wallet. */
export type Wallet = Effect.Effect.Success<ReturnType<typeof make>>
