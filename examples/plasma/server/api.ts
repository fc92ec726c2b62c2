/** The server's methods. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Signature from "../core/signature.js"
import { types } from "../core/transaction.js"
import { Alarms } from "../shared/alarms.js"
import * as Shared from "../shared/config.js"
import { Database } from "../shared/database.js"
import { ApiError, Listening, type Params, read, serve, unavailable } from "../shared/http.js"
import { RootChain } from "../shared/rootChain.js"
import { Authority } from "./authority.js"
import { settings } from "./config.js"
import { FeeFile } from "./feeFile.js"
import { Payments } from "./payments.js"

const refused = (reason: string): ApiError =>
  reason === "busy" || reason === "not-stored" ? unavailable(reason) : new ApiError({ code: `submit:${reason}` })

const submit = (params: Params) =>
  Effect.gen(function* () {
    yield* (yield* Alarms).gate
    const bytes = yield* read.bytes(params, "transaction")
    const payment = yield* Effect.mapError(Signature.recover((yield* RootChain).domain, bytes), refused)
    if (payment.tx._tag !== "Payment") return yield* refused("transaction_not_supported")
    const { hash, blknum, txindex } = yield* Effect.mapError((yield* Payments).submit(payment), refused)
    return { txhash: hash, blknum, txindex }
  })

/** It has no gate: to watchers, a block that is not served is withheld. */
const getBlock = (params: Params) =>
  Effect.gen(function* () {
    const database = yield* Database
    const block = yield* database.blockByHash(yield* read.hash(params, "hash"))
    if (block === undefined)
      return yield* new ApiError({ code: "get_block:not_found", description: "No block has that hash." })
    return { blknum: block.blknum, hash: block.hash, transactions: yield* database.transactions(block.blknum) }
  })

const allFees = (params: Params) =>
  Effect.gen(function* () {
    yield* (yield* Alarms).gate
    const currencies = (yield* read.optionalAddresses(params, "currencies")) ?? []
    const txTypes = (yield* read.optionalIntegers(params, "tx_types")) ?? []
    const listed = yield* (yield* FeeFile).listed
    if (txTypes.some((type) => type !== BigInt(types.payment))) {
      return yield* new ApiError({ code: "fee:tx_type_not_supported", description: "Only type 1 has fees." })
    }
    if (currencies.some((currency) => !listed.some((fee) => fee.currency === currency))) {
      return yield* new ApiError({ code: "fee:currency_fee_not_supported", description: "A currency is not listed." })
    }
    return { [types.payment]: listed.filter((fee) => currencies.length === 0 || currencies.includes(fee.currency)) }
  })

const gasReserve = Effect.gen(function* () {
  const reserve = yield* Effect.mapError((yield* Authority).reserve, () => unavailable("ethereum_connection_error"))
  return {
    child_blocks_per_day: reserve.blocksPerDay,
    days: reserve.days,
    gas_per_submission: reserve.gasPerSubmission,
    highest_gas_price: reserve.maxGasPrice,
    required: reserve.required,
    balance: reserve.balance,
  }
})

const api = Effect.gen(function* () {
  const [alarms, shared, own] = yield* Effect.all([Alarms, Shared.settings, settings])
  return yield* serve<Alarms | Authority | Database | FeeFile | Payments | RootChain>("child_chain", own.endpoint, {
    "transaction.submit": submit,
    "block.get": getBlock,
    "fees.all": allFees,
    "gas_reserve.get": () => gasReserve,
    "alarm.get": () => alarms.raised,
    "configuration.get": () =>
      Effect.succeed({
        contract: shared.contract,
        deposit_finality_margin: shared.depositMargin,
        submission_finality_margin: own.queue.finalityMargin,
        ignore_fees: own.ignoreFees,
      }),
  })
})

/** The server's HTTP API. */
export const layer = Layer.scoped(Listening, api)
