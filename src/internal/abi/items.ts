/** Turns what users call an ABI, in JSON or as signatures, into checked items of one shape. */
import { type Abi, type AbiEvent, type AbiParameter, parseAbi } from "abitype"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { quote } from "../shared/options.js"

/** One entry of an ABI. */
export type Item = Abi[number]

/** How deep tuples and arrays may nest, and how long a signature may be. */
const limits = { depth: 32, signatureLength: 16_384 } as const

const IDENTIFIER = /^[A-Za-z_$][\w$]*$/
const KEYWORD = /^(?:(?:event|function|error|struct) |(?:constructor|fallback|receive)\()/

class Malformed extends Error {}

const attempt = <A>(body: () => A): Either.Either<A, string> => {
  try {
    return Either.right(body())
  } catch (error) {
    if (error instanceof Malformed) return Either.left(error.message)
    throw error
  }
}

/** A signature as people copy it from Solidity or ethers, in the one spelling that the parser takes. */
const tidy = (signature: string): string => {
  if (signature.length > limits.signatureLength) {
    throw new Malformed(`${quote(signature)} is longer than ${limits.signatureLength} characters.`)
  }
  let depth = 0
  for (const character of signature) {
    if (character === ")") depth--
    if (character === "(" && ++depth > limits.depth) {
      throw new Malformed(`${quote(signature)} nests more than ${limits.depth} deep.`)
    }
  }
  const text = signature
    .replace(/\s+/g, " ")
    .trim()
    .replace(/ ?;$/, "")
    .replace(/\( /g, "(")
    .replace(/ ([),])/g, "$1")
    .replace(/^((?:event |function |error )?[\w$]+) \(/, "$1(")
    .replace(/(?<=[(,] ?)tuple ?\(/g, "(")
  return KEYWORD.test(text) ? text : `event ${text}`
}

const parse = (signature: string, structs: ReadonlyArray<string>): unknown => {
  const text = signature.replace(/^(event .*\)) ?anonymous$/, "$1")
  try {
    const [item] = parseAbi([...structs, text] as ReadonlyArray<string>)
    return text === signature ? item : { ...item, anonymous: true }
  } catch (error) {
    const reason = isRecord(error) && typeof error.shortMessage === "string" ? ` (${quote(error.shortMessage)})` : ""
    throw new Malformed(
      `${quote(signature)} is not a signature${reason}. Write it like "event Paid(address indexed to, uint256 amount)".`,
    )
  }
}

/** Old Vyper compilers give a struct's type as in a signature, such as `(uint256,bool)[2]`, and no components. */
const withComponents = (parameter: unknown): unknown => {
  if (!isRecord(parameter) || typeof parameter.type !== "string") return parameter
  const [, members, suffix] = /^(?:tuple)?\((.+)\)([\d[\]]*)$/.exec(parameter.type) ?? []
  if (members === undefined || members.length > limits.signatureLength) return parameter
  const types = [""]
  let depth = 0
  for (const character of members) {
    if (character === "(") depth++
    if (character === ")") depth--
    if (character === "," && depth === 0) types.push("")
    else types[types.length - 1] += character
  }
  const components = parameter.components ?? types.map((type) => ({ name: "", type: type.trim() }))
  return { ...parameter, type: `tuple${suffix}`, components }
}

const parameters = (list: unknown, owner: string, depth: number): ReadonlyArray<AbiParameter> => {
  if (!Array.isArray(list)) throw new Malformed(`the parameters of ${owner} are not a list.`)
  return list.map(withComponents).map((parameter) => {
    if (!isRecord(parameter) || typeof parameter.type !== "string" || !/^[\w$. [\]]{1,256}$/.test(parameter.type)) {
      throw new Malformed(`a parameter of ${owner} has no valid "type".`)
    }
    const name = parameter.name ?? ""
    if (typeof name !== "string" || (name !== "" && !IDENTIFIER.test(name))) {
      throw new Malformed(`${quote(name)} in ${owner} is not a parameter name.`)
    }
    if (parameter.indexed != null && typeof parameter.indexed !== "boolean") {
      throw new Malformed(`"indexed" in ${owner} is ${quote(parameter.indexed)}. Write true or false.`)
    }
    const type = parameter.type.replace(/^(u?int)(?=\[|$)/, "$1256").replace(/^byte(?=\[|$)/, "bytes1")
    const below = depth + type.split("[").length
    if (below > limits.depth) throw new Malformed(`the parameters of ${owner} nest more than ${limits.depth} deep.`)
    return /^tuple(\[|$)/.test(type)
      ? { ...parameter, type, components: parameters(parameter.components, owner, below) }
      : { ...parameter, type }
  })
}

/** Checks an entry, and fills in what compilers before Solidity 0.5 left out. */
const normalize = (entry: unknown, at: number): Item => {
  if (!isRecord(entry)) throw new Malformed(`entry ${at} is neither a signature nor an object.`)
  const type = entry.type ?? "function"
  const stateMutability = entry.stateMutability ?? (entry.constant ? "view" : entry.payable ? "payable" : "nonpayable")
  if (type === "fallback" || type === "receive") return { ...entry, type, stateMutability } as Item
  if (type === "constructor") {
    return { ...entry, type, stateMutability, inputs: parameters(entry.inputs ?? [], "the constructor", 0) } as Item
  }
  if (type !== "event" && type !== "error" && type !== "function") {
    throw new Malformed(`entry ${at} has the unknown type ${quote(type)}.`)
  }
  const name = entry.name
  if (typeof name !== "string" || !IDENTIFIER.test(name)) throw new Malformed(`entry ${at} has no valid "name".`)
  const inputs = parameters(entry.inputs ?? [], name, 0)
  if (type !== "function") return { ...entry, type, name, inputs }
  return { ...entry, type, name, stateMutability, inputs, outputs: parameters(entry.outputs ?? [], name, 0) } as Item
}

/** Reads a list of JSON entries and signatures. A signature with no keyword is an event's. */
export const readItems = (entries: ReadonlyArray<unknown>): Either.Either<Abi, string> =>
  attempt(() => {
    const tidied = entries.map((entry) => (typeof entry === "string" ? tidy(entry) : entry))
    const isStruct = (entry: unknown): entry is string => typeof entry === "string" && entry.startsWith("struct ")
    const structs = tidied.filter(isStruct)
    return tidied.flatMap((entry, at) =>
      isStruct(entry) ? [] : [normalize(typeof entry === "string" ? parse(entry, structs) : entry, at)],
    )
  })

/** Reads one event's signature. */
export const readEvent = (signature: string): Either.Either<AbiEvent, string> =>
  Either.flatMap(readItems([signature]), ([item]) =>
    item?.type === "event" ? Either.right(item) : Either.left(`${quote(signature)} is not an event's signature.`),
  )

const typeOf = (parameter: AbiParameter): string =>
  parameter.type.startsWith("tuple") && "components" in parameter
    ? `(${parameter.components.map(typeOf).join(",")})${parameter.type.slice("tuple".length)}`
    : parameter.type

/** The text whose hash is an item's selector, such as `Transfer(address,address,uint256)`. */
export const signatureOf = (item: { readonly name: string; readonly inputs: ReadonlyArray<AbiParameter> }): string =>
  `${item.name}(${item.inputs.map(typeOf).join(",")})`

/** What two items share if they are encoded alike, whatever their parameters are called. */
export const layoutOf = (item: Item): string => {
  if (item.type !== "event") return "name" in item ? `${item.type} ${signatureOf(item)}` : item.type
  const inputs = item.inputs.map((input) => typeOf(input) + (input.indexed ? " indexed" : ""))
  return `event ${item.name}(${inputs.join(",")})${item.anonymous ? " anonymous" : ""}`
}

/** The items without repeats. Of those that are encoded alike, the first stays. */
export const distinct = <A extends Item>(items: ReadonlyArray<A>): ReadonlyArray<A> => {
  const seen = new Set<string>()
  return items.filter((item) => seen.size < seen.add(layoutOf(item)).size)
}

const spell = (parameter: AbiParameter & { readonly indexed?: boolean | undefined }): string => {
  const type =
    parameter.type.startsWith("tuple") && "components" in parameter
      ? `(${parameter.components.map(spell).join(", ")})${parameter.type.slice("tuple".length)}`
      : parameter.type
  return [type, parameter.indexed && "indexed", parameter.name].filter(Boolean).join(" ")
}

/** An event's signature with the names of its parameters. */
export const spelling = (event: AbiEvent): string => `${event.name}(${event.inputs.map(spell).join(", ")})`

/** A warning for each event that `distinct` drops, unless the one that stays has the same names. */
export const shadowed = (items: ReadonlyArray<Item>): ReadonlyArray<string> => {
  const first = new Map<string, string>()
  const warnings = items.flatMap((item) => {
    if (item.type !== "event") return []
    const [layout, own] = [layoutOf(item), spelling(item)]
    const kept = first.get(layout) ?? own
    first.set(layout, kept)
    return kept === own
      ? []
      : `The ABI's ${own} can never be chosen: its logs are decoded as ${kept}, which comes first. Remove one, or give each its own listener.`
  })
  return [...new Set(warnings)]
}
