/** Finds the contracts in what compilers, frameworks and explorers write. */
import type { Abi } from "abitype"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { quote } from "../shared/options.js"
import { parseJson } from "../shared/text.js"
import { readItems } from "./items.js"

/** A contract, or the half of one that a .abi or a .bin file holds. */
export interface Found {
  /** `Name`, or `path:Name` where the file gives the path. */
  readonly name: string
  readonly abi: Abi | undefined
  /** Creation code without its 0x, which may still hold placeholders for libraries. */
  readonly code: string | undefined
}

type Search = Either.Either<ReadonlyArray<Found>, string>

/** Compilers' syntax trees nest far deeper than any ABI. */
const MAX_JSON_DEPTH = 1024
/** The deepest known place for an ABI is `output.contracts[file][name].abi`. */
const MAX_SEARCH_DEPTH = 4

const at = (value: unknown, path: string): unknown =>
  path.split(".").reduce((parent, key) => (isRecord(parent) ? parent[key] : undefined), value)

const firstText = (value: unknown, paths: ReadonlyArray<string>): string | undefined =>
  paths.map((path) => at(value, path)).find((found) => typeof found === "string")

const CODE = ["bytecode", "bytecode.object", "evm.bytecode.object", "data.bytecode.object", "bin", "unlinked_binary"]

const codeOf = (text: string | undefined): string | undefined => text?.trim().replace(/^0x/i, "") || undefined

const nameOf = (artifact: unknown): string | undefined => {
  const target = at(artifact, "settings.compilationTarget") ?? at(artifact, "metadata.settings.compilationTarget")
  if (isRecord(target)) return Object.entries(target)[0]?.join(":")
  const name = firstText(artifact, ["contractName", "contract_name", "ContractName"])
  const path = firstText(artifact, ["sourceName"])
  return name && path ? `${path}:${name}` : name
}

const contract = (name: string, entries: unknown, code?: string): Search =>
  Either.gen(function* () {
    const list = typeof entries === "string" ? yield* embedded(entries) : entries
    if (!Array.isArray(list)) return yield* Either.left(`the ABI of ${quote(name)} is not a list.`)
    return [{ name, abi: yield* readItems(list), code: codeOf(code) }]
  })

/** Explorers and old compilers put JSON inside a string, and explorers put their refusals in the same place. */
const embedded = (text: string): Either.Either<unknown, string> =>
  text.trimStart().startsWith("[") ? parseJson(text) : Either.left(`where the ABI should be, it says ${quote(text)}.`)

const searchAll = (searches: ReadonlyArray<Search>): Search => Either.map(Either.all(searches), (found) => found.flat())

const search = (value: unknown, name: string, path: ReadonlyArray<string>): Search => {
  if (!isRecord(value) || path.length > MAX_SEARCH_DEPTH) return Either.right([])
  const abi = value.abi ?? value.ABI ?? at(value, "output.abi")
  if (abi !== undefined) {
    const place = path.filter((key) => key !== "output" && key !== "contracts").join(":")
    return contract(nameOf(value) ?? (place || name), abi, firstText(value, CODE))
  }
  return searchAll(Object.entries(value).map(([key, child]) => search(child, name, [...path, key])))
}

/** The contracts in parsed JSON. `name` is for one that does not state its own. */
export const fromJson = (json: unknown, name: string): Search => {
  if (Array.isArray(json) || typeof json === "string") return contract(name, json)
  if (isRecord(json) && typeof json.type === "string" && "inputs" in json) return contract(name, [json])
  const result = at(json, "result")
  if (typeof result === "string") return contract(name, result)
  return Either.filterOrLeft(
    searchAll((Array.isArray(result) ? result : [json]).map((value) => search(value, name, []))),
    (found) => found.length > 0,
    () => `it holds no ABI. Give a list of entries, or a compiler's output with an "abi" field.`,
  )
}

/** The contracts in a file's text: JSON, bytecode, or signatures. */
export const fromText = (content: string, name: string): Search => {
  const bare = content.replace(/(?:\/\/|^[ \t]*#).*/gm, "").trim()
  if (/^[[{"]/.test(bare)) return Either.flatMap(parseJson(content, MAX_JSON_DEPTH), (json) => fromJson(json, name))
  if (bare === "") return Either.left("it is empty.")
  if (/^(?:0x)?[\da-f]{2}[^\s(]*$/i.test(bare)) return Either.right([{ name, abi: undefined, code: codeOf(bare) }])
  const signatures = statements(bare)
  // A file given by mistake may hold secrets, so only what starts like a signature can end up quoted in an error.
  return signatures.every((signature) => /^[\w$\s]+[({]/.test(signature))
    ? contract(name, signatures)
    : Either.left("it is neither JSON, nor bytecode, nor signatures with one to a line.")
}

/** Signatures end at a line break or a semicolon, unless that is inside brackets. */
const statements = (text: string): ReadonlyArray<string> => {
  const found: Array<string> = []
  let depth = 0
  let start = 0
  for (const { 0: mark, index } of text.matchAll(/[(){};\n]/g)) {
    if (mark === "(" || mark === "{") depth++
    else if (mark === ")" || mark === "}") depth--
    else if (depth === 0) {
      found.push(text.slice(start, index))
      start = index + 1
    }
  }
  return [...found, text.slice(start)].filter((statement) => statement.trim() !== "")
}
