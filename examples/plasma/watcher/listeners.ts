/** The watcher's listeners, and the order among them. The block getter joins the same graph. */
import { Listener } from "chainwarden"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Decode from "../core/decode.js"
import { withSignatures } from "../core/transaction.js"
import * as Shared from "../shared/config.js"
import { common, credit } from "../shared/listener.js"
import { settings } from "./config.js"
import { Exits, type Side } from "./exits.js"

const sideOf = (eventName: string): Side => (eventName.startsWith("InFlightExitInput") ? "input" : "output")

const exitOptions = Effect.zipWith(common, settings, (options, own) => ({ ...options, finalityMargin: own.exitMargin }))

const deposits = Effect.zipWith(common, Shared.settings, (options, { depositMargin: finalityMargin }) =>
  Listener.layer({ ...options, finalityMargin, name: "depositor", events: ["DepositCreated"], handler: credit }),
)

const standardExits = Effect.zipWith(exitOptions, Exits, (options, exits) =>
  Layer.mergeAll(
    Listener.layer({
      ...options,
      name: "exit_processor",
      events: ["ExitStarted"],
      waitsFor: ["depositor"],
      handler: ({ args, ...at }) =>
        exits.start(at, {
          exitId: args.exitId,
          position: args.utxoPos,
          owner: args.owner,
          currency: args.token,
          amount: args.amount,
          txbytes: args.outputTx,
          exitableAt: Number(args.exitableAt),
          ethHeight: Number(at.blockNumber),
          rootChainTxHash: at.transactionHash,
        }),
    }),
    Listener.layer({
      ...options,
      name: "exit_challenger",
      events: ["ExitChallenged"],
      waitsFor: ["exit_processor"],
      handler: (event) => exits.close(event, event.args.utxoPos),
    }),
    Listener.layer({
      ...options,
      name: "exit_finalizer",
      events: ["ExitFinalized", "ExitOmitted"],
      waitsFor: ["depositor", "block_getter", "exit_processor"],
      handler: (event) =>
        (event.eventName === "ExitFinalized" ? exits.finalize : exits.close)(event, event.args.utxoPos),
    }),
  ),
)

const inFlightExits = Effect.zipWith(exitOptions, Exits, (options, exits) =>
  Layer.mergeAll(
    Listener.layer({
      ...options,
      name: "in_flight_exit_processor",
      events: ["InFlightExitStarted"],
      waitsFor: ["depositor"],
      handler: ({ args, ...at }) =>
        Effect.flatMap(Decode.unsigned(args.inFlightTx), (tx) =>
          exits.startInFlight(at, withSignatures(tx, args.witnesses)),
        ),
    }),
    Listener.layer({
      ...options,
      name: "in_flight_exit_deleted_processor",
      events: ["InFlightExitDeleted"],
      waitsFor: ["in_flight_exit_processor"],
      handler: (event) => exits.closeInFlight(event, event.args.txHash, false),
    }),
    Listener.layer({
      ...options,
      name: "piggyback_processor",
      events: ["InFlightExitInputPiggybacked", "InFlightExitOutputPiggybacked"],
      waitsFor: ["in_flight_exit_processor"],
      handler: ({ args, ...at }) => exits.piggyback(at, args.txHash, sideOf(at.eventName), args.index),
    }),
    Listener.layer({
      ...options,
      name: "competitor_processor",
      events: ["InFlightExitChallenged"],
      waitsFor: ["in_flight_exit_processor"],
      handler: (event) => exits.setCanonical(event, event.args.txHash, false),
    }),
    Listener.layer({
      ...options,
      name: "challenges_responds_processor",
      events: ["InFlightExitChallengeResponded"],
      waitsFor: ["competitor_processor"],
      handler: (event) => exits.setCanonical(event, event.args.txHash, true),
    }),
    Listener.layer({
      ...options,
      name: "piggyback_challenges_processor",
      events: ["InFlightExitInputBlocked", "InFlightExitOutputBlocked"],
      waitsFor: ["piggyback_processor"],
      handler: ({ args, ...at }) => exits.block(at, args.txHash, sideOf(at.eventName), args.index),
    }),
    Listener.layer({
      ...options,
      name: "ife_exit_finalizer",
      events: ["InFlightExitInputWithdrawn", "InFlightExitOutputWithdrawn", "InFlightExitFinalized"],
      waitsFor: ["depositor", "block_getter", "in_flight_exit_processor", "piggyback_processor"],
      handler: (event) =>
        event.eventName === "InFlightExitFinalized"
          ? exits.closeInFlight(event, event.args.txHash, event.args.canonical)
          : exits.withdraw(event, event.args.txHash, sideOf(event.eventName), event.args.index),
    }),
  ),
)

/** The watcher's listeners. */
export const layer = Layer.mergeAll(
  Layer.unwrapEffect(deposits),
  Layer.unwrapEffect(standardExits),
  Layer.unwrapEffect(inFlightExits),
)
