/** The fee list: a JSON file that is read again while the server runs. */
import { readFile } from "node:fs/promises"
import { Supervision } from "chainwarden"
import * as Clock from "effect/Clock"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import * as ParseResult from "effect/ParseResult"
import * as Ref from "effect/Ref"
import * as Schema from "effect/Schema"
import * as Fees from "../core/fees.js"
import * as Json from "../shared/json.js"
import { settings } from "./config.js"

/** The fee file cannot be read, or is not a fee list. */
export class FeeFileError extends Data.TaggedError("FeeFileError")<{ readonly message: string }> {}

const orNull = <A, I>(schema: Schema.Schema<A, I>) =>
  Schema.optionalWith(Schema.NullOr(schema), { default: () => null })

const Fee = Schema.Struct({
  currency: Json.Address,
  amount: Json.Integer.pipe(Schema.positiveBigInt()),
  subunit_to_unit: orNull(Json.Integer),
  pegged_currency: orNull(Schema.String),
  pegged_amount: orNull(Json.Integer),
  pegged_subunit_to_unit: orNull(Json.Integer),
  updated_at: orNull(Schema.String),
})

/** The fee of payments in one currency. */
export type Fee = typeof Fee.Type

const File = Schema.Struct({
  1: Schema.Array(Fee).pipe(
    Schema.filter(
      (fees) => new Set(fees.map((fee) => fee.currency)).size === fees.length || "a currency is listed twice",
    ),
  ),
})

/** JSON starts with an ASCII character, so a mark or a zero among its first two bytes means UTF-16. */
const encodingOf = ([first, second]: Uint8Array): string => {
  if (first === 0xff || second === 0) return "utf-16le"
  return first === 0xfe || first === 0 ? "utf-16be" : "utf-8"
}

/** Reads the bytes of a fee file, or says what is wrong with them. */
export const parse = (bytes: Uint8Array): Either.Either<ReadonlyArray<Fee>, string> =>
  Either.try({ try: () => Json.parse(new TextDecoder(encodingOf(bytes)).decode(bytes)), catch: String }).pipe(
    Either.flatMap((json) =>
      Either.mapBoth(Schema.decodeUnknownEither(File)(json), {
        onRight: (file) => file[1],
        onLeft: (error) => {
          const [issue] = ParseResult.ArrayFormatter.formatErrorSync(error)
          return `at ${issue?.path.join(".") || "the top"}: ${issue?.message}`
        },
      }),
    ),
  )

const load = (path: string): Effect.Effect<ReadonlyArray<Fee>, FeeFileError> =>
  Effect.tryPromise({ try: () => readFile(path), catch: String }).pipe(
    Effect.flatMap(parse),
    Effect.mapError(
      (why) =>
        new FeeFileError({ message: `The fee file ${path} is unusable (${why}). Mend it, or set PLASMA_IGNORE_FEES.` }),
    ),
  )

const amounts = (fees: ReadonlyArray<Fee>): Fees.Amounts => new Map(fees.map((fee) => [fee.currency, fee.amount]))

/** The fees. A file that is bad at the start stops the server. One that goes bad later leaves the last list in force. */
export class FeeFile extends Effect.Service<FeeFile>()("plasma/FeeFile", {
  scoped: Effect.gen(function* () {
    const { ignoreFees, feeFile, feeInterval, feeGrace } = yield* settings
    const listed = ignoreFees ? [] : yield* load(feeFile)
    const schedule: Fees.Schedule = { current: amounts(listed), earlier: [] }
    const state = yield* Ref.make({ listed, schedule })

    const reload = Effect.gen(function* () {
      const listed = yield* Effect.delay(load(feeFile), feeInterval)
      const now = yield* Clock.currentTimeMillis
      yield* Ref.update(state, ({ schedule }) => ({
        listed,
        schedule: Fees.update(schedule, amounts(listed), now, Duration.toMillis(feeGrace)),
      }))
      yield* Supervision.healthy
    })
    const reloader = Supervision.worker({
      name: "fee_file",
      run: Effect.forever(reload),
      classify: (_: FeeFileError) => "outage",
      backoff: { min: 0, max: feeInterval },
    })
    if (!ignoreFees) yield* Layer.build(reloader)

    return {
      listed: Effect.map(state, ({ listed }) => listed),
      policy: Effect.zipWith(state, Clock.currentTimeMillis, ({ schedule }, now) =>
        ignoreFees ? "ignore" : Fees.policyAt(schedule, now),
      ),
    }
  }),
}) {}
