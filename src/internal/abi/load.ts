/** Loads contracts from files and signatures, and merges them or picks one. */
import * as FileSystem from "@effect/platform/FileSystem"
import type { Abi } from "abitype"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { type Hex, readHex } from "../shared/hex.js"
import { quote } from "../shared/options.js"
import { readText } from "../shared/text.js"
import { type Found, fromJson, fromText } from "./artifact.js"
import { distinct, shadowed } from "./items.js"

/** An ABI could not be loaded. */
export class AbiError extends Data.TaggedError("AbiError")<{
  readonly reason: "unreadable" | "malformed" | "unknown-contract" | "ambiguous-contract" | "unlinked-bytecode"
  /** The path or signature at fault, where it is a single one. */
  readonly source: string | undefined
  readonly detail: string
}> {
  override get message(): string {
    return `Cannot load the ABI${this.source === undefined ? "" : ` from ${quote(this.source)}`}: ${this.detail}`
  }
}

/** One contract. */
export interface Artifact {
  readonly name: string
  readonly abi: Abi
  /** Its creation code. Interfaces and plain ABI files have none. */
  readonly bytecode: Hex | undefined
}

/** The largest file that is read. */
const MAX_FILE_BYTES = 128 * 1024 * 1024

type Contracts = ReadonlyArray<Found>

const fail = (reason: AbiError["reason"], detail: string, source?: string): Either.Either<never, AbiError> =>
  Either.left(new AbiError({ reason, source, detail }))

const isStruct = (source: string): boolean => /^\s*struct\s[^{]*\{/.test(source)
const looksLikeSignature = (source: string): boolean =>
  /^\s*(?:(?:event|function|error)\s[^(]*\(|[\w$]+\s*\([^/\\.]*$)/.test(source)

const readSource = (source: string, structs: ReadonlyArray<string>) =>
  Effect.gen(function* () {
    const fs = yield* FileSystem.FileSystem
    const malformed = (detail: string) => fail("malformed", detail, source)
    if (looksLikeSignature(source) && !(yield* Effect.orElseSucceed(fs.exists(source), () => false))) {
      return yield* Either.orElse(fromJson([...structs, source], ""), malformed)
    }
    const text = yield* Effect.catchAll(readText(source, { maxBytes: MAX_FILE_BYTES, lossy: true }), (detail) =>
      fail("unreadable", detail, source),
    )
    const stem = source.replace(/^.*[/\\]/, "").replace(/(\.abi)?\.\w+$/, "")
    return yield* Either.orElse(fromText(text, stem), malformed)
  })

/** Gives each .bin file's code to the ABI of the same name, or to the only ABI there is. */
const paired = (found: Contracts): Either.Either<Contracts, AbiError> => {
  const abis = found.filter((contract) => contract.abi !== undefined)
  const bins = found.filter((contract) => contract.abi === undefined)
  const belongs = (bin: Found, abi: Found) => bin.name === shortName(abi) || (abis.length === 1 && bins.length === 1)
  const stray = bins.find((bin) => !abis.some((abi) => belongs(bin, abi)))
  if (stray) return fail("malformed", `${quote(stray.name)} is only bytecode. Give the ABI file of the same name too.`)
  if (abis.length === 0) return fail("malformed", "no file or signature was given.")
  return Either.right(abis.map((abi) => ({ ...abi, code: bins.find((bin) => belongs(bin, abi))?.code ?? abi.code })))
}

/** The contracts in files and signatures, in the order given. */
export const read = (
  sources: string | ReadonlyArray<string>,
): Effect.Effect<Contracts, AbiError, FileSystem.FileSystem> => {
  const list = typeof sources === "string" ? [sources] : sources
  const structs = list.filter(isStruct)
  return Effect.forEach(
    list.filter((source) => !isStruct(source)),
    (source) => readSource(source, structs),
  ).pipe(Effect.flatMap((found) => paired(found.flat())))
}

/** The contracts in a file's text, or in JSON that is already parsed. */
export const parse = (content: unknown): Either.Either<Contracts, AbiError> =>
  (typeof content === "string" ? fromText(content.replace(/^\ufeff/, ""), "") : fromJson(content, "")).pipe(
    Either.orElse((detail) => fail("malformed", detail)),
    Either.flatMap(paired),
  )

const shortName = ({ name }: Found): string => name.slice(name.lastIndexOf(":") + 1)

const listed = (names: ReadonlyArray<string>): string =>
  names.slice(0, 30).map(quote).join(", ") + (names.length > 30 ? ", …" : "")

const pick = (contracts: Contracts, name: string | undefined): Either.Either<Found, AbiError> => {
  const deployable = contracts.filter((contract) => contract.code !== undefined)
  const unnamed = deployable.length > 0 ? deployable : contracts
  const candidates =
    name === undefined ? unnamed : contracts.filter((one) => one.name === name || shortName(one) === name)
  const [only, ...others] = candidates
  if (only === undefined) {
    return fail("unknown-contract", `there is no contract ${quote(name)}, only ${listed(contracts.map(shortName))}.`)
  }
  return others.length === 0
    ? Either.right(only)
    : fail("ambiguous-contract", `set "contract" to one of ${listed(candidates.map((one) => one.name))}.`)
}

/** The ABI of the named contract, or of all together. */
export const toAbi = (contracts: Contracts, name: string | undefined): Either.Either<Abi, AbiError> =>
  name === undefined
    ? Either.right(distinct(contracts.flatMap((contract) => contract.abi ?? [])))
    : Either.map(pick(contracts, name), (contract) => contract.abi ?? [])

/** A warning for each event that `toAbi` drops when it merges contracts, and that has names of its own. */
export const warningsOf = (contracts: Contracts, name: string | undefined): ReadonlyArray<string> =>
  name === undefined ? shadowed(contracts.flatMap((contract) => contract.abi ?? [])) : []

/** The named contract, or else the only one with bytecode, or the only one. */
export const toArtifact = (contracts: Contracts, name: string | undefined): Either.Either<Artifact, AbiError> =>
  Either.flatMap(pick(contracts, name), (contract) => {
    const bytecode = contract.code === undefined ? undefined : readHex(`0x${contract.code}`)
    if (contract.code === undefined || bytecode !== undefined) {
      return Either.right({ name: shortName(contract), abi: contract.abi ?? [], bytecode })
    }
    return contract.code.includes("__")
      ? fail("unlinked-bytecode", `the bytecode of ${quote(contract.name)} has placeholders. Link its libraries first.`)
      : fail("malformed", `the bytecode of ${quote(contract.name)} is not hex of whole bytes.`)
  })
