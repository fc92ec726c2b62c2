/** Compiles Solidity with solc. Loading the compiler takes seconds, so results are cached on disk. */
import { createHash, randomUUID } from "node:crypto"
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { dirname, join } from "node:path"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import type { Abi, Hex } from "viem"

/** The source does not compile, or lacks the contract asked for. */
export class SolcError extends Data.TaggedError("SolcError")<{ readonly message: string }> {}

/** A compiled contract. */
export interface Compiled {
  readonly abi: Abi
  readonly bytecode: Hex
}

interface Output {
  readonly errors?: ReadonlyArray<{ readonly severity: string; readonly formattedMessage: string }>
  readonly contracts?: Record<string, Record<string, { abi: Abi; evm: { bytecode: { object: string } } }>>
}

const FILE = "Source.sol"
const require = createRequire(import.meta.url)

const run = (source: string): Output => {
  const input = JSON.stringify({
    language: "Solidity",
    sources: { [FILE]: { content: source } },
    settings: {
      evmVersion: "cancun",
      optimizer: { enabled: true },
      outputSelection: { "*": { "*": ["abi", "evm.bytecode.object"] } },
    },
  })
  const manifest = require.resolve("solc/package.json")
  const key = createHash("sha256").update(require(manifest).version).update(input).digest("hex")
  const cached = join(dirname(manifest), "..", ".cache", "solc", `${key}.json`)
  if (!existsSync(cached)) {
    const partial = `${cached}.${randomUUID()}`
    mkdirSync(dirname(cached), { recursive: true })
    writeFileSync(partial, require("solc").compile(input))
    renameSync(partial, cached)
  }
  return JSON.parse(readFileSync(cached, "utf8"))
}

/** Compiles one source text, and gives the contract of that name. */
export const compile = (source: string, contract: string): Effect.Effect<Compiled, SolcError> =>
  Effect.gen(function* () {
    const output = yield* Effect.try({
      try: () => run(source),
      catch: (error) => new SolcError({ message: `solc could not be run: ${error}` }),
    })
    const errors = output.errors?.filter((error) => error.severity === "error") ?? []
    if (errors.length > 0)
      return yield* new SolcError({ message: errors.map((error) => error.formattedMessage).join("") })
    const found = output.contracts?.[FILE]?.[contract]
    if (found === undefined) return yield* new SolcError({ message: `The source has no contract "${contract}".` })
    return { abi: found.abi, bytecode: `0x${found.evm.bytecode.object}` as const }
  })
