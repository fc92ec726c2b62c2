/** Credits deposits, and takes exiting outputs out of the set so that they cannot be spent. */
import { Listener } from "chainwarden"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Decode from "../core/decode.js"
import { settings } from "../shared/config.js"
import { Database } from "../shared/database.js"
import { common, credit } from "../shared/listener.js"

/** The names of the listeners. */
export const names = ["depositor", "exiter", "in_flight_exit", "piggyback"] as const

/** The server's listeners. */
export const layer = Effect.gen(function* () {
  const database = yield* Database
  const options = { ...(yield* common), finalityMargin: (yield* settings).depositMargin }
  return Layer.mergeAll(
    Listener.layer({ ...options, name: "depositor", events: ["DepositCreated"], handler: credit }),
    Listener.layer({
      ...options,
      name: "exiter",
      events: ["ExitStarted"],
      waitsFor: ["depositor"],
      handler: ({ args }) => database.remove([args.utxoPos]),
    }),
    Listener.layer({
      ...options,
      name: "in_flight_exit",
      events: ["InFlightExitStarted"],
      waitsFor: ["depositor"],
      handler: ({ args }) => Effect.flatMap(Decode.unsigned(args.inFlightTx), (tx) => database.remove(tx.inputs)),
    }),
    Listener.layer({
      ...options,
      name: "piggyback",
      events: ["InFlightExitOutputPiggybacked"],
      waitsFor: ["in_flight_exit"],
      handler: ({ args }) =>
        Effect.flatMap(database.positionOf(args.txHash), (first) =>
          database.remove(first === undefined ? [] : [first + BigInt(args.index)]),
        ),
    }),
  )
}).pipe(Layer.unwrapEffect)
