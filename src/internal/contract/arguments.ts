/** Checks arguments against their ABI types, chooses among overloads, and lower-cases addresses in results. Pure. */
import type { Abi, AbiFunction, AbiParameter } from "abitype"
import * as Arr from "effect/Array"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { byteLengthOf, integerOf } from "../abi/decoder.js"
import { signatureOf } from "../abi/items.js"
import { readHex } from "../shared/hex.js"
import { quote } from "../shared/options.js"
import { isMistyped } from "../transactor/options.js"
import { type ContractError, misuse } from "./error.js"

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
const check = (parameter: AbiParameter, value: unknown, path: string): Checked => {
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

/** A function, and arguments that fit it. */
export interface Choice {
  readonly item: AbiFunction
  readonly signature: string
  readonly args: ReadonlyArray<unknown>
}

type Chosen = Either.Either<Choice, ContractError>

const LISTED = 30

const fit = (item: AbiFunction, args: ReadonlyArray<unknown>): Either.Either<Choice, string> => {
  const signature = signatureOf(item)
  const checked = item.inputs.map((input, at) => check(input, args[at], input.name || `argument ${at + 1}`))
  return Either.mapBoth(Either.all(checked), {
    onLeft: (problem) => `In ${signature}, ${problem}.`,
    onRight: (args) => ({ item, signature, args }),
  })
}

const among = (items: ReadonlyArray<AbiFunction>, args: unknown, value: bigint | "all" | undefined): Chosen => {
  const all = items.map(signatureOf).join(" or ")
  if (!Array.isArray(args)) return misuse("argument-count", `Give the arguments of ${all} as a list.`)
  const tried = items.filter(({ inputs }) => inputs.length === args.length).map((item) => fit(item, args))
  if (tried.length === 0) {
    const counts = [...new Set(items.map(({ inputs }) => inputs.length))].join(" or ")
    return misuse(
      "argument-count",
      `${all} takes ${counts} argument${counts === "1" ? "" : "s"}, and got ${args.length}.`,
    )
  }
  const [choice, ...others] = Arr.getRights(tried)
  if (choice === undefined) return misuse("argument-type", Arr.getLefts(tried).join(" "))
  if (others.length > 0) {
    const signatures = [choice, ...others].map(({ signature }) => quote(signature)).join(" and ")
    return misuse(
      "ambiguous-function",
      `The arguments fit ${signatures}. Name the function by one of these signatures.`,
    )
  }
  return value && choice.item.stateMutability !== "payable" && !choice.item.payable
    ? misuse("not-payable", `${choice.signature} is not payable. Leave "value" out.`)
    : Either.right(choice)
}

/** The function of a name or a signature that takes these arguments, and this value. */
export const choose = (abi: Abi, name: string, args: unknown, value: bigint | "all" | undefined): Chosen => {
  const functions = abi.filter((item) => item.type === "function")
  const wanted = String(name).replace(/\s/g, "")
  const named = functions.filter((item) => (wanted.includes("(") ? signatureOf(item) : item.name) === wanted)
  if (named.length > 0) return among(named, args, value)
  const namesakes = functions.filter((item) => item.name.toLowerCase() === wanted.replace(/\(.*/, "").toLowerCase())
  const known = [...new Set(namesakes.length > 0 ? namesakes.map(signatureOf) : functions.map((item) => item.name))]
  const list = known.slice(0, LISTED).join(", ") + (known.length > LISTED ? ", …" : "")
  return misuse("unknown-function", `The ABI has no function ${quote(name)}. It has: ${list || "none"}.`)
}

/** The constructor, if it takes these arguments and this value. An ABI without one has one that takes nothing. */
export const constructorOf = (abi: Abi, args: unknown, value: bigint | "all" | undefined): Chosen => {
  const found = abi.find((item) => item.type === "constructor")
  const item = {
    inputs: [],
    stateMutability: "nonpayable",
    ...found,
    type: "function",
    name: "constructor",
    outputs: [],
  }
  return among([item as AbiFunction], args, value)
}
