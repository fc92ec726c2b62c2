/** Checks arguments against their ABI types, and tidies results. Pure. */
import type { AbiParameter } from "abitype"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { byteLengthOf, integerOf } from "../abi/decoder.js"
import { readHex } from "../shared/hex.js"
import { quote } from "../shared/options.js"
import { isMistyped } from "../tx/inputs.js"

type Checked = Either.Either<unknown, string>

const LIST = /^(.*)\[(\d*)\]$/

const componentsOf = (parameter: AbiParameter): ReadonlyArray<AbiParameter> =>
  "components" in parameter ? parameter.components : []

const show = (value: unknown): string => {
  if (Array.isArray(value)) return `a list of ${value.length}`
  if (typeof value === "bigint") return `${quote(value)}n`
  if (typeof value === "function") return "a function"
  return isRecord(value) ? "an object" : quote(value)
}

const scalar = (type: string, value: unknown): Checked => {
  const when = (fits: boolean, expected: string): Checked => (fits ? Either.right(value) : Either.left(expected))
  if (type === "bool") return when(typeof value === "boolean", "true or false")
  if (type === "string") return when(typeof value === "string", "a string")
  if (type === "bytes") return Either.fromNullable(readHex(value), () => "bytes: 0x and an even number of hex digits")
  if (type === "address") {
    const address = readHex(value, 42)
    if (address === undefined) return Either.left("an address: 0x and 40 hex digits")
    return isMistyped(value as string) ? Either.left("an address with a valid checksum") : Either.right(address)
  }
  const integer = integerOf(type)
  if (integer !== undefined) {
    if (typeof value !== "bigint" && !Number.isSafeInteger(value))
      return Either.left(`a ${type}: a bigint or a safe integer`)
    const number = BigInt(value as bigint | number)
    return when(
      (integer.signed ? BigInt.asIntN : BigInt.asUintN)(integer.bits, number) === number,
      `within the range of ${type}`,
    )
  }
  const length = byteLengthOf(type)
  if (length === undefined) return Either.left(`of a type that can be encoded, which ${type} is not`)
  return Either.fromNullable(readHex(value, 2 + 2 * length), () => `a ${type}: 0x and ${2 * length} hex digits`)
}

/** A value as viem encodes it, or what is wrong with it. `path` names the value. */
export const check = (parameter: AbiParameter, value: unknown, path: string): Checked => {
  const wrong = (expected: string): string => `${path} is ${show(value)}, and must be ${expected}`
  const [, inner, length] = LIST.exec(parameter.type) ?? []
  if (inner !== undefined) {
    return Array.isArray(value) && (length === "" || value.length === Number(length))
      ? Either.all(Array.from(value, (item, at) => check({ ...parameter, type: inner }, item, `${path}[${at}]`)))
      : Either.left(wrong(length === "" ? "a list" : `a list of ${length}`))
  }
  if (parameter.type !== "tuple") return Either.mapLeft(scalar(parameter.type, value), wrong)
  const fields = componentsOf(parameter)
  const isNamed = fields.every(({ name }) => name)
  if (Array.isArray(value) ? value.length !== fields.length : !(isNamed && isRecord(value))) {
    return Either.left(
      wrong(isNamed ? `an object with ${fields.map(({ name }) => name).join(", ")}` : `a list of ${fields.length}`),
    )
  }
  const pick = (name: string | undefined, at: number): unknown =>
    Array.isArray(value) ? value[at] : (value as Record<string, unknown>)[name as string]
  return Either.all(fields.map((field, at) => check(field, pick(field.name, at), `${path}.${field.name || at}`)))
}

/** A decoded value with its addresses in lower case. */
export const lowered = (parameter: AbiParameter, value: unknown): unknown => {
  if (!/^(address|tuple)/.test(parameter.type)) return value
  const inner = LIST.exec(parameter.type)?.[1]
  if (inner !== undefined) return (value as Array<unknown>).map((item) => lowered({ ...parameter, type: inner }, item))
  if (parameter.type === "address") return (value as string).toLowerCase()
  const fields = componentsOf(parameter)
  return Array.isArray(value)
    ? fields.map((field, at) => lowered(field, value[at]))
    : Object.fromEntries(
        fields.map((field) => [field.name, lowered(field, (value as Record<string, unknown>)[field.name as string])]),
      )
}
