/** The watcher's methods. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Ledger from "../core/ledger.js"
import * as Position from "../core/position.js"
import * as Signature from "../core/signature.js"
import { Alarms } from "../shared/alarms.js"
import * as Shared from "../shared/config.js"
import type { Database } from "../shared/database.js"
import { ApiError, Listening, type Params, read, serve } from "../shared/http.js"
import { RootChain } from "../shared/rootChain.js"
import { settings } from "./config.js"
import * as Evidence from "./evidence.js"
import { Exits } from "./exits.js"
import { Operator } from "./operator.js"
import { Status } from "./status.js"

const submit = (params: Params) =>
  Effect.gen(function* () {
    const [{ domain }, status, operator] = yield* Effect.all([RootChain, Status, Operator])
    const bytes = yield* read.bytes(params, "transaction")
    const { tx } = yield* Effect.mapError(
      Signature.recover(domain, bytes),
      (why) => new ApiError({ code: `submit:${why}` }),
    )
    if (tx._tag !== "Payment") return yield* new ApiError({ code: "submit:transaction_not_supported" })
    if (!(yield* status.isValid)) {
      const description = "The payment was not forwarded. See status.get, and exit your funds."
      return yield* new ApiError({ code: "submit:byzantine_chain", description })
    }
    return yield* Effect.catchTag(
      operator.submit(bytes),
      "UnreachableError",
      ({ message }) => new ApiError({ code: "connection:childchain_unreachable", description: message }),
    )
  })

const api = Effect.gen(function* () {
  const [alarms, status, exits, shared, own] = yield* Effect.all([Alarms, Status, Exits, Shared.settings, settings])
  const exitable = (params: Params) => Effect.flatMap(read.address(params, "address"), exits.exitable)
  return yield* serve<Database | Exits | Operator | RootChain | Status>("watcher", own.endpoint, {
    ...Evidence.methods,
    "status.get": () => status.get,
    "transaction.submit": submit,
    "account.get_balance": (params) =>
      Effect.map(exitable(params), (utxos) =>
        [...Ledger.totals(utxos)].map(([currency, amount]) => ({ currency, amount })),
      ),
    "account.get_exitable_utxos": (params) =>
      Effect.map(exitable(params), (utxos) =>
        utxos.map(({ position, type, ...output }) => ({
          utxo_pos: position,
          ...Position.split(position),
          otype: type,
          ...output,
        })),
      ),
    "alarm.get": () => alarms.raised,
    "configuration.get": () =>
      Effect.succeed({
        contract: shared.contract,
        deposit_finality_margin: shared.depositMargin,
        exit_finality_margin: own.exitMargin,
        exit_processor_sla_margin: own.slaMargin,
      }),
  })
})

/** The watcher's HTTP API. Only `transaction.submit` is gated: users need the rest most when things go wrong. */
export const layer = Layer.scoped(Listening, api)
