/**
 * chainwarden for code that does not use Effect: async handlers, `for await`, AbortSignal and `stop()`. The same engine
 * runs underneath, with the same guarantees and the same inferred types.
 *
 * @module
 */
import type { Options, Warden } from "./internal/promises/types.js"
import * as Internal from "./internal/promises/warden.js"
import * as Listener from "./Listener.js"

export type * from "./internal/promises/types.js"

/**
 * Starts following a chain. It waits for the store to open, but not for a node, and rejects on a bad option.
 *
 * @example
 * ```ts
 * import * as Promises from "chainwarden/Promises"
 *
 * const warden = await Promises.start({ endpoints: ["ws://127.0.0.1:8545"] })
 * const abi = ["event Transfer(address indexed from, address indexed to, uint256 amount)"] as const
 * for await (const event of warden.events({ abi })) console.log(event.removed, event.args.amount)
 * ```
 */
export const start = (options: Options): Promise<Warden> =>
  Internal.start({ start: Listener.start<undefined>, stream: Listener.stream<undefined, string, string> }, options)
