/**
 * Decoders prepared once per event type. They read hex text in place, so positions and sizes here count hex digits.
 */
import type { AbiEvent, AbiParameter } from "abitype"
import * as Either from "effect/Either"
import type { Hex } from "../shared/hex.js"
import type { Log } from "../shared/log.js"

/** A log's event and arguments. Both are undefined where there is no ABI. */
export interface Decoded {
  readonly eventName: string | undefined
  readonly args: unknown
}

/** Why a log does not decode. */
export interface Undecodable {
  readonly problem: string
}

/** Decodes logs that have the event's number of topics. */
export type Decoder = (log: Pick<Log, "topics" | "data">) => Decoded | Undecodable

const WORD = 64
const PREFIX = 2
/** Offsets may point at the same bytes again and again. Decoding stops after reading the data this many times over. */
const MAX_REREADS = 8

/** Thrown inside a decoder. It is no Error, as a stack trace would make bad logs costly. */
class Mismatch {
  constructor(readonly problem: string) {}
}

interface Budget {
  left: number
}

interface Reader {
  /** Whether the value lies elsewhere, behind an offset. */
  readonly dynamic: boolean
  /** What it takes up in the head of its tuple or array. The caller has checked that the text holds this much. */
  readonly size: number
  readonly read: (text: string, at: number, budget: Budget) => unknown
}

const claim = (text: string, at: number, size: number, budget: Budget): void => {
  if (at + size > text.length) throw new Mismatch("its data ends too soon")
  budget.left -= size
  if (budget.left < 0) throw new Mismatch("its offsets point at the same data over and over")
}

/** An offset or a length. One too large to be exact is also too large for `claim`. */
const count = (text: string, at: number): number => Number.parseInt(text.slice(at, at + WORD), 16)

const readAt = (reader: Reader, text: string, base: number, at: number, budget: Budget): unknown =>
  reader.read(text, reader.dynamic ? base + count(text, at) * 2 : at, budget)

const word = (read: (text: string, at: number) => unknown): Reader => ({ dynamic: false, size: WORD, read })

const unsigned = (text: string, at: number): bigint => BigInt(`0x${text.slice(at, at + WORD)}`)
const signed = (text: string, at: number): bigint => BigInt.asIntN(256, unsigned(text, at))

const small = (read: typeof unsigned): Reader =>
  word((text, at) => {
    const value = Number(read(text, at))
    if (!Number.isSafeInteger(value)) throw new Mismatch("a number is too large for its type")
    return value
  })

const bool = word((text, at) => {
  const value = count(text, at)
  if (value > 1) throw new Mismatch("a bool is neither 0 nor 1")
  return value === 1
})

const fixedBytes = (length: number): Reader => word((text, at) => `0x${text.slice(at, at + length * 2)}`)

/** Old contracts do not pad the last value to a whole word, so only the bytes themselves must be there. */
const sized = (convert: (digits: string) => unknown): Reader => ({
  dynamic: true,
  size: WORD,
  read: (text, at, budget) => {
    claim(text, at, WORD, budget)
    const size = count(text, at) * 2
    claim(text, at + WORD, size, budget)
    return convert(text.slice(at + WORD, at + WORD + size))
  },
})

const array = (element: Reader, fixed: number | undefined): Reader => {
  const dynamic = fixed === undefined || element.dynamic
  return {
    dynamic,
    size: dynamic ? WORD : fixed * element.size,
    read: (text, at, budget) => {
      if (fixed === undefined) claim(text, at, WORD, budget)
      const length = fixed ?? count(text, at)
      const base = fixed === undefined ? at + WORD : at
      if (dynamic) claim(text, base, length * element.size, budget)
      const values: Array<unknown> = []
      for (let index = 0; index < length; index++) {
        values.push(readAt(element, text, base, base + index * element.size, budget))
      }
      return values
    },
  }
}

type Fields = Record<string | number, unknown>

/** Values are keyed by name, or by position if any of them has no name. */
const keysOf = (parameters: ReadonlyArray<AbiParameter>) => {
  const named = parameters.every((parameter) => parameter.name)
  return {
    empty: (): Fields => (named ? {} : ([] as unknown as Fields)),
    keys: parameters.map((parameter, at) => (named ? (parameter.name as string) : at)),
  }
}

const put = (fields: Fields, key: string | number, value: unknown): void => {
  if (key !== "__proto__") fields[key] = value
  else Object.defineProperty(fields, key, { value, enumerable: true, writable: true, configurable: true })
}

const tuple = (components: ReadonlyArray<AbiParameter>, address: Reader): Reader => {
  const { empty, keys } = keysOf(components)
  const readers = components.map((component) => readerOf(component, address))
  const dynamic = readers.some((reader) => reader.dynamic)
  const head = readers.reduce((sum, reader) => sum + reader.size, 0)
  return {
    dynamic,
    size: dynamic ? WORD : head,
    read: (text, base, budget) => {
      if (dynamic) claim(text, base, head, budget)
      const fields = empty()
      let at = base
      readers.forEach((reader, index) => {
        put(fields, keys[index] as string | number, readAt(reader, text, base, at, budget))
        at += reader.size
      })
      return fields
    },
  }
}

/** The width and sign of an integer type. Fixed-point numbers count as their scaled integers. */
export const integerOf = (type: string): { readonly bits: number; readonly signed: boolean } | undefined => {
  const match = /^(u?)(?:int(\d+)|fixed(\d+)x\d+)$/.exec(type)
  const bits = Number(match?.[2] ?? match?.[3])
  return match && bits >= 8 && bits <= 256 && bits % 8 === 0 ? { bits, signed: match[1] === "" } : undefined
}

/** The length of a `bytesN` type. A function pointer counts as 24 bytes. */
export const byteLengthOf = (type: string): number | undefined => {
  const length = type === "function" ? 24 : Number(/^bytes(\d+)$/.exec(type)?.[1])
  return length >= 1 && length <= 32 ? length : undefined
}

/** Whether an indexed argument of this type is logged as its hash. */
export const isHashed = (type: string): boolean =>
  type === "string" || type === "bytes" || type === "tuple" || type.endsWith("]")

const readerOf = (parameter: AbiParameter, address: Reader): Reader => {
  const { type } = parameter
  const list = /^(.+)\[([1-9]\d{0,8})?\]$/.exec(type)
  if (list) {
    const element = readerOf({ ...parameter, type: list[1] as string }, address)
    return array(element, list[2] === undefined ? undefined : Number(list[2]))
  }
  if (type === "tuple" && "components" in parameter && parameter.components.length > 0) {
    return tuple(parameter.components, address)
  }
  if (type === "address") return address
  if (type === "bool") return bool
  if (type === "bytes") return sized((digits) => `0x${digits}`)
  if (type === "string") return sized((digits) => Buffer.from(digits, "hex").toString("utf8"))
  const length = byteLengthOf(type)
  if (length !== undefined) return fixedBytes(length)
  const integer = integerOf(type)
  if (integer === undefined) throw new Mismatch(`"${type}" is not a type that a log can hold`)
  const read = integer.signed ? signed : unsigned
  return integer.bits <= 48 ? small(read) : word(read)
}

const isPadded = (type: string, value: bigint): boolean => {
  const integer = type === "address" ? { bits: 160, signed: false } : integerOf(type)
  if (integer === undefined) return BigInt.asUintN(256 - 8 * (byteLengthOf(type) ?? 32), value) === 0n
  return BigInt.asUintN(256, (integer.signed ? BigInt.asIntN : BigInt.asUintN)(integer.bits, value)) === value
}

/** An anonymous event has no selector. Only the padding of its topics tells it from the logs of other events. */
const padded = (type: string, reader: Reader): Reader => ({
  ...reader,
  read: (text, at, budget) => {
    if (!isPadded(type, unsigned(text, at))) throw new Mismatch(`a topic is not a ${type}`)
    return reader.read(text, at, budget)
  },
})

const build = (event: AbiEvent, checksum: ((address: Hex) => Hex) | undefined): Decoder => {
  const lower = (text: string, at: number): Hex => `0x${text.slice(at + 24, at + WORD)}`
  const address = word(checksum ? (text, at) => checksum(lower(text, at)) : lower)
  const { empty, keys } = keysOf(event.inputs)
  let topics = event.anonymous ? 0 : 1
  let head = 0
  const steps = event.inputs.map((input, index) => {
    const value = readerOf(input, address)
    const asTopic = isHashed(input.type) ? word((topic) => topic) : event.anonymous ? padded(input.type, value) : value
    const reader = input.indexed ? asTopic : value
    const step = {
      key: keys[index] as string | number,
      reader,
      topic: input.indexed ? topics++ : -1,
      at: PREFIX + head,
    }
    if (!input.indexed) head += reader.size
    return step
  })
  const eventName = event.name
  return ({ topics, data }) => {
    const budget = { left: data.length * MAX_REREADS }
    try {
      claim(data, PREFIX, head, budget)
      const args = empty()
      for (const { key, reader, topic, at } of steps) {
        const value =
          topic < 0 ? readAt(reader, data, PREFIX, at, budget) : reader.read(topics[topic] as Hex, PREFIX, budget)
        put(args, key, value)
      }
      return { eventName, args }
    } catch (error) {
      if (error instanceof Mismatch) return { problem: `the log does not fit ${eventName}: ${error.problem}` }
      throw error
    }
  }
}

/** Prepares an event's decoder, or says which of its types cannot be decoded. */
export const prepare = (event: AbiEvent, checksum?: (address: Hex) => Hex): Either.Either<Decoder, string> => {
  try {
    return Either.right(build(event, checksum))
  } catch (error) {
    if (error instanceof Mismatch) return Either.left(`in the event ${event.name}, ${error.problem}.`)
    throw error
  }
}
