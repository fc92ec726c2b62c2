/** Compiles the contracts of this example. */
import { readFileSync } from "node:fs"
import type * as Effect from "effect/Effect"
import { type Compiled, compile, type SolcError } from "../../support/solc.js"

const HEADER = /^(?:\/\/ SPDX.*|pragma .*|import "\.\/(\w+)\.sol";)/gm

/** The compiler is given one text, so each import is replaced by its file, once. */
const flatten = (name: string, seen: Set<string>): string => {
  if (seen.has(name)) return ""
  seen.add(name)
  const source = readFileSync(new URL(`../contracts/${name}.sol`, import.meta.url), "utf8")
  return source.replace(HEADER, (_, imported: string | undefined) => (imported ? flatten(imported, seen) : ""))
}

/** The ABI and bytecode of a contract. */
export const compiled = (name: "RootChain" | "Token"): Effect.Effect<Compiled, SolcError> =>
  compile(flatten(name, new Set()), name)
