/** Reading why the EVM reverted. Pure. */
import type { Abi } from "abitype"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import type { RpcError } from "../rpc/error.js"
import { type Hex, readHex } from "../shared/hex.js"
import type { Viem } from "../shared/viem.js"
import { type Revert, RevertError } from "./error.js"

const PANICS: Readonly<Record<string, string>> = {
  "1": "an assertion failed",
  "11": "arithmetic overflowed or underflowed",
  "12": "a division or modulo by zero",
  "21": "a value does not fit its enum",
  "22": "a byte array in storage is encoded wrongly",
  "31": "pop was called on an empty array",
  "32": "an index is out of bounds",
  "41": "too much memory was allocated",
  "51": "an uninitialised function was called",
}

/** Nodes give the bytes bare, after the word "Reverted", or nested in objects. */
const bytesIn = (data: unknown, depth = 0): Hex | undefined => {
  if (typeof data === "string") return readHex(data.replace(/^revert(ed)?:? /i, ""))
  if (!isRecord(data) || depth > 3) return undefined
  return bytesIn(data.data ?? data.originalError ?? data.result, depth + 1)
}

/** What the bytes of a revert mean. */
export const decode = (viem: Viem, data: Hex, abi: Abi = []): Revert => {
  const decoded = Either.getOrUndefined(Either.try(() => viem.decodeErrorResult({ abi, data })))
  if (decoded === undefined) return { _tag: "Unknown" }
  const args = decoded.args ?? []
  if (data.startsWith("0x08c379a0")) return { _tag: "Reason", reason: args[0] as string }
  if (!data.startsWith("0x4e487b71")) return { _tag: "Custom", name: decoded.errorName, args }
  const code = args[0] as bigint
  return { _tag: "Panic", code, meaning: PANICS[code.toString(16)] ?? "a panic of the compiler's own" }
}

/** A node's failure as a revert, if it is one. Some nodes give the reason only in words. */
export const fromRpc = (viem: Viem, error: RpcError): RevertError | RpcError => {
  if (error.reason !== "execution-reverted") return error
  const data = bytesIn(error.data) ?? "0x"
  const reason = data === "0x" ? /execution reverted: (.+)/i.exec(error.detail)?.[1] : undefined
  return new RevertError({ data, revert: reason === undefined ? decode(viem, data) : { _tag: "Reason", reason } })
}
