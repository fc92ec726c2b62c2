/** An event as JSON that gives the same event back. */

import { isRecord } from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Hex } from "../shared/hex.js"
import type { ChainEvent, Source } from "./event.js"

/** An event in plain JSON values. Inside `args`, `transaction` and `receipt`, a bigint is `{ "#bigint": "123" }`. */
export interface Encoded {
  readonly id: string
  readonly chainId: number
  readonly blockNumber: number
  readonly blockHash: string
  readonly blockTimestamp?: number | undefined
  readonly transactionHash: string
  readonly transactionIndex: number
  readonly logIndex: number
  readonly address: string
  readonly topics: ReadonlyArray<string>
  readonly data: string
  readonly eventName?: string | undefined
  readonly args?: unknown
  readonly source: Source
  readonly transaction?: unknown
  readonly receipt?: unknown
}

/** No parameter can have this name. */
const BIGINT = "#bigint"

const mapChildren = (value: unknown, map: (value: unknown) => unknown): unknown => {
  if (Array.isArray(value)) return value.map(map)
  return isRecord(value) ? Object.fromEntries(Object.entries(value).map(([key, field]) => [key, map(field)])) : value
}

const pack = (value: unknown): unknown =>
  typeof value === "bigint" ? { [BIGINT]: `${value}` } : mapChildren(value, pack)

const unpack = (value: unknown): unknown => {
  const digits = isRecord(value) ? value[BIGINT] : undefined
  return typeof digits === "string" && /^-?\d{1,78}$/.test(digits) ? BigInt(digits) : mapChildren(value, unpack)
}

const packed = <A>(type: Schema.Schema<A>): Schema.Schema<A, unknown> =>
  Schema.transform(Schema.Unknown, type, { strict: false, decode: unpack, encode: pack })

/** A node's own object, whose fields differ from chain to chain. */
const nodeObject = <A>(identifier: string) =>
  packed(Schema.declare((value): value is A => isRecord(value), { identifier }))

const hex = (identifier: string, length?: number): Schema.Schema<Hex, string> =>
  Schema.String.pipe(
    Schema.filter(
      (text): text is Hex => /^0x[0-9a-f]*$/.test(text) && (length ? text.length === length : text.length % 2 === 0),
      { identifier, description: `${identifier} in lower-case hex` },
    ),
  )

const Hash = hex("a hash", 66)
const Quantity = Schema.compose(Schema.NonNegativeInt, Schema.BigIntFromNumber)

const orUndefined = <A, I>(schema: Schema.Schema<A, I>) =>
  Schema.optionalWith(Schema.UndefinedOr(schema), { default: () => undefined })

/** The Schema of any event. */
export const schema: Schema.Schema<ChainEvent, Encoded> = Schema.Struct({
  id: Schema.String.pipe(Schema.pattern(/^0x[0-9a-f]{64}:0x[0-9a-f]{64}:\d+(:[0-9a-f]{16})?$/)),
  chainId: Schema.NonNegativeInt,
  blockNumber: Quantity,
  blockHash: Hash,
  blockTimestamp: Schema.optional(Quantity),
  transactionHash: Hash,
  transactionIndex: Schema.NonNegativeInt,
  logIndex: Schema.NonNegativeInt,
  address: hex("an address", 42),
  topics: Schema.Array(Hash).pipe(Schema.maxItems(4)),
  data: hex("bytes"),
  eventName: orUndefined(Schema.String),
  args: orUndefined(packed(Schema.Unknown)),
  source: Schema.Literal("sync", "eager", "crosscheck"),
  transaction: Schema.optional(nodeObject<NonNullable<ChainEvent["transaction"]>>("Transaction")),
  receipt: Schema.optional(nodeObject<NonNullable<ChainEvent["receipt"]>>("TransactionReceipt")),
}).annotations({ identifier: "ChainEvent" })
