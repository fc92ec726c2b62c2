/** Checks and encodes the logs and transactions that a test makes up. */
import type { AbiParameter } from "abitype"
import * as Either from "effect/Either"
import { encodeAbiParameters, stringToHex } from "viem"
import { isHashed } from "../abi/decoder.js"
import { eventsNamed, selectorOf } from "../abi/filter.js"
import { hashBytes } from "../abi/hash.js"
import { layoutOf } from "../abi/items.js"
import { eventsOf } from "../abi/selection.js"
import type { AbiInput } from "../abi/types.js"
import { type Hex, readHex } from "../shared/hex.js"
import { address, type Checked, OptionError, quote, refuse } from "../shared/options.js"
import type * as Blockchain from "./blockchain.js"
import type { EventLog, RawLog, TransactionOptions } from "./types.js"

const DEFAULT_ACCOUNT: Hex = `0x${"7e57".repeat(10)}`

const fieldOf = (values: unknown, parameter: AbiParameter, at: number): unknown => {
  const value = Array.isArray(values)
    ? values[at]
    : (values as Record<string, unknown> | undefined)?.[parameter.name ?? ""]
  if (value === undefined) throw new Error(`${quote(parameter.name || at)} is missing.`)
  return value
}

/** The digits that Solidity hashes for an indexed value: its parts in a row, with no offsets or lengths. */
const inPlace = (parameter: AbiParameter, value: unknown, nested: boolean): string => {
  const element = /^(.+)\[\d*\]$/.exec(parameter.type)?.[1]
  if (element)
    return (value as Array<unknown>).map((one) => inPlace({ ...parameter, type: element }, one, true)).join("")
  if ("components" in parameter && parameter.type === "tuple") {
    return parameter.components.map((part, at) => inPlace(part, fieldOf(value, part, at), true)).join("")
  }
  if (!isHashed(parameter.type)) return encodeAbiParameters([parameter], [value]).slice(2)
  const digits = (parameter.type === "string" ? stringToHex(value as string) : (value as Hex)).slice(2)
  return nested ? digits.padEnd(Math.ceil(digits.length / 64) * 64, "0") : digits
}

const topicOf = (parameter: AbiParameter, value: unknown): Hex => {
  const encoded: Hex = `0x${inPlace(parameter, value, false)}`
  return isHashed(parameter.type) ? hashBytes(encoded) : encoded
}

/** Encodes an event as its contract would. */
export const encodeLog = (
  log: Omit<EventLog<AbiInput, string>, "args"> & { readonly args: unknown },
): Checked<RawLog> =>
  Either.gen(function* () {
    const events = yield* eventsNamed("eventName", log.eventName, yield* eventsOf(log.abi))
    const [event] = events
    if (event === undefined || events.length > 1) {
      return yield* refuse("eventName", `it is overloaded. Give one of: ${events.map(layoutOf).join("; ")}.`)
    }
    return yield* Either.try({
      try: () => {
        const fields = event.inputs.map((input, at) => ({ input, value: fieldOf(log.args, input, at) }))
        const topics = fields.filter(({ input }) => input.indexed).map(({ input, value }) => topicOf(input, value))
        const rest = fields.filter(({ input }) => !input.indexed)
        return {
          address: log.address,
          topics: event.anonymous ? topics : [selectorOf(event), ...topics],
          data: encodeAbiParameters(
            rest.map(({ input }) => input),
            rest.map(({ value }) => value),
          ),
        }
      },
      catch: (error) =>
        new OptionError({
          option: "args",
          problem: `they do not fit ${event.name}: ${(error as Error).message.split("\n")[0]}`,
        }),
    })
  })

const hex = (option: string, value: string, length?: number): Checked<Hex> => {
  const read = readHex(value, length)
  const digits = length === undefined ? "an even number of" : length - 2
  return read ? Either.right(read) : refuse(option, `${quote(value)} is not 0x and ${digits} hex digits.`)
}

const checkLog = (log: RawLog): Checked<Blockchain.RawLog> =>
  Either.all({
    address: address("address", log.address),
    topics:
      Array.isArray(log.topics) && log.topics.length <= 4
        ? Either.all(log.topics.map((topic) => hex("topics", topic, 66)))
        : refuse("topics", "give a list of up to four topics."),
    data: hex("data", log.data),
  })

/** Checks a transaction and fills in its defaults. */
export const checkTransaction = (
  options: TransactionOptions,
): Checked<Omit<Blockchain.Transaction, "hash" | "nonce">> =>
  Either.gen(function* () {
    const logs = yield* Either.all((options.logs ?? []).map(checkLog))
    const value = options.value ?? 0n
    if (value < 0n) return yield* refuse("value", `${value} is negative.`)
    return {
      from: yield* address("from", options.from ?? DEFAULT_ACCOUNT),
      to: yield* address("to", options.to ?? logs[0]?.address ?? DEFAULT_ACCOUNT),
      input: yield* hex("input", options.input ?? "0x"),
      value,
      failed: options.failed ?? false,
      logs,
    }
  })
