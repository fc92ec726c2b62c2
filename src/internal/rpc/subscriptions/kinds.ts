/** The standard kinds of subscription: what is asked for, and how each notification is checked. */
import { createHash } from "node:crypto"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import type * as Schema from "effect/Schema"
import { type Hex, readAmount, readHeaderFields, readHex, readQuantity } from "../../shared/hex.js"
import { contentOf, isRemoved, readLog, topicsMatch } from "../../shared/log.js"
import * as Options from "../../shared/options.js"
import { checkSchema, decoderOf } from "../service.js"
import type { Kind } from "./merge.js"

/** A block header, as a node pushed it. */
export interface Head {
  readonly number: bigint
  readonly hash: Hex
  readonly parentHash: Hex
  /** Seconds since 1970. */
  readonly timestamp: bigint
  readonly baseFeePerGas: bigint | undefined
  /** All that the node sent, unchecked. */
  readonly raw: Readonly<Record<string, unknown>>
}

/** A log, as a node pushed it. Hex is in lower case. */
export interface Log {
  readonly address: Hex
  readonly topics: ReadonlyArray<Hex>
  readonly data: Hex
  readonly blockNumber: bigint
  readonly blockHash: Hex
  readonly transactionHash: Hex
  readonly transactionIndex: number
  readonly logIndex: number
  /** The node says that its block has left the chain. Not every node does. */
  readonly removed: boolean
}

/** A transaction that waits to be mined. */
export interface PendingTransaction {
  readonly hash: Hex
  readonly from: Hex
  /** Null for a deployment. */
  readonly to: Hex | null
  readonly nonce: number
  readonly value: bigint
  readonly gas: bigint
  readonly input: Hex
  /** All that the node sent, unchecked. */
  readonly raw: Readonly<Record<string, unknown>>
}

/** Whether a node is catching up with its chain, and how far it has come if it says so. */
export type SyncStatus =
  | { readonly syncing: false }
  | {
      readonly syncing: true
      readonly startingBlock: bigint | undefined
      readonly currentBlock: bigint | undefined
      readonly highestBlock: bigint | undefined
    }

/** Which logs are wanted. */
export interface LogFilter {
  /** One contract or several. Left out, any. */
  readonly address?: string | ReadonlyArray<string> | undefined
  /** At each position a topic, a list of alternatives, or null for any. */
  readonly topics?: ReadonlyArray<string | ReadonlyArray<string> | null> | undefined
}

/** The fields, or the name of the first that could not be read. */
const required = <Fields extends object>(
  fields: Fields,
): Either.Either<{ [Name in keyof Fields]: Exclude<Fields[Name], undefined> }, string> => {
  const missing = Object.entries(fields).find(([, value]) => value === undefined)
  return missing ? Either.left(`its ${missing[0]} is malformed`) : Either.right(fields as never)
}

const byHash = ({ hash }: { readonly hash: Hex }) => ({ _tag: "Once", key: hash }) as const

/** Block headers. */
export const newHeads: Kind<Head> = {
  params: ["newHeads"],
  identify: byHash,
  decode: (raw) =>
    isRecord(raw)
      ? Either.map(required(readHeaderFields(raw)), (head) => ({
          ...head,
          number: BigInt(head.number),
          timestamp: BigInt(head.timestamp),
          baseFeePerGas: readAmount(raw.baseFeePerGas),
          raw,
        }))
      : Either.left("it is not an object"),
}

/** The hashes of pending transactions. */
export const pendingHashes: Kind<Hex> = {
  params: ["newPendingTransactions"],
  identify: (hash) => byHash({ hash }),
  decode: (result) =>
    Either.fromNullable(readHex(isRecord(result) ? result.hash : result, 66), () => "it is not a hash"),
}

/** Whole pending transactions. */
export const pendingTransactions: Kind<PendingTransaction> = {
  params: ["newPendingTransactions", true],
  identify: byHash,
  decode: (result) =>
    isRecord(result)
      ? required({
          hash: readHex(result.hash, 66),
          from: readHex(result.from, 42),
          to: !result.to || result.to === "0x" ? null : readHex(result.to, 42),
          nonce: result.nonce === "0x" ? 0 : readQuantity(result.nonce),
          value: readAmount(result.value),
          gas: readAmount(result.gas),
          input: result.input === "" ? "0x" : readHex(result.input ?? result.data),
          raw: result,
        })
      : Either.left("it is not a whole transaction. This node may send only hashes"),
}

/** The node's progress. Nodes nest it under `status` or not, and some capitalise its fields. */
export const syncing: Kind<SyncStatus> = {
  params: ["syncing"],
  identify: (status) => ({ _tag: "Recurring", key: Object.values(status).join() }),
  decode: (result): Either.Either<SyncStatus, string> => {
    const raw = isRecord(result) ? result : { syncing: result }
    if (raw.syncing === false) return Either.right({ syncing: false })
    const progress = isRecord(raw.status) ? raw.status : raw
    const currentBlock = readAmount(progress.currentBlock ?? progress.CurrentBlock)
    if (raw.syncing !== true && currentBlock === undefined) return Either.left("it is not a sync status")
    return Either.right({
      syncing: true,
      startingBlock: readAmount(progress.startingBlock ?? progress.StartingBlock),
      currentBlock,
      highestBlock: readAmount(progress.highestBlock ?? progress.HighestBlock),
    })
  },
}

const topic = (option: string, value: string): Options.Checked<Hex> => {
  const hex = readHex(typeof value === "string" ? value.trim() : value, 66)
  return hex
    ? Either.right(hex)
    : Options.refuse(option, `${Options.quote(value)} is not a topic. Write 0x and 64 hex digits.`)
}

/** Alternatives in one fixed order, so that equal filters share a subscription. */
const anyOf = (
  option: string,
  given: string | ReadonlyArray<string> | null | undefined,
  check: (option: string, value: string) => Options.Checked<Hex>,
): Options.Checked<ReadonlyArray<Hex> | null> => {
  if (given === undefined || given === null) return Either.right(null)
  const values = [given].flat()
  return values.length === 0
    ? Options.refuse(
        option,
        "an empty list means everything to some nodes and nothing to others. Leave it out for any.",
      )
    : Either.map(Either.all(values.map((value) => check(option, value))), (all) => [...new Set(all)].sort())
}

/** The logs that pass a filter. */
export const logs = (filter: LogFilter): Options.Checked<Kind<Log>> =>
  Either.gen(function* () {
    const address = yield* anyOf("address", filter.address, Options.address)
    const positions = filter.topics ?? []
    if (!Array.isArray(positions) || positions.length > 4)
      yield* Options.refuse("topics", "give a list of up to four positions.")
    const topics = yield* Either.all(positions.map((given, at) => anyOf(`topics[${at}]`, given, topic)))
    while (topics.at(-1) === null) topics.pop()
    const addresses = address && new Set(address)
    return {
      params: ["logs", { ...(address && { address }), ...(topics.length > 0 && { topics }) }],
      identify: (log) => ({
        _tag: "Toggle",
        key: `${log.blockHash}:${log.transactionHash}:${log.logIndex}:${contentOf(log)}`,
        present: !log.removed,
      }),
      decode: (result) =>
        Either.flatMap(readLog(result), ({ blockTimestamp: _, ...log }) =>
          addresses?.has(log.address) !== false && topicsMatch(topics, log.topics)
            ? Either.right({
                ...log,
                blockNumber: BigInt(log.blockNumber),
                removed: isRemoved(result),
              })
            : Either.left("it does not pass the filter"),
        ),
    }
  })

/** A kind that a user describes. Without a `key`, equal JSON is what makes two notifications the same one. */
export const custom = <A, I>(options: {
  readonly kind: string
  readonly params?: ReadonlyArray<unknown> | undefined
  readonly schema: Schema.Schema<A, I>
  readonly key?: ((value: A) => string) | undefined
}): Options.Checked<Kind<A>> =>
  Either.gen(function* () {
    const { kind, params = [], schema, key } = options
    if (typeof kind !== "string" || kind === "")
      yield* Options.refuse("kind", "give the first parameter of eth_subscribe.")
    if (!Array.isArray(params)) yield* Options.refuse("params", "it must be a list.")
    if (key !== undefined && typeof key !== "function")
      yield* Options.refuse("key", "it must be a function that returns text.")
    yield* checkSchema(schema)
    return {
      params: [kind, ...params],
      decode: decoderOf(schema),
      identify: (value, result) =>
        key
          ? { _tag: "Once", key: key(value) }
          : { _tag: "Recurring", key: createHash("sha256").update(JSON.stringify(result)).digest("base64") },
    }
  })
