/** `chainwarden tail` */
import type { FileSystem } from "@effect/platform/FileSystem"
import type * as Effect from "effect/Effect"
import { read } from "../reading.js"
import type * as Catalog from "../usage/catalog.js"
import type { Input } from "../usage/spec.js"

/** Follows events until it is stopped. */
export const tail = (flags: Input<typeof Catalog.tail>): Effect.Effect<void, unknown, FileSystem> =>
  read(flags, { kind: "listener", range: { fromBlock: flags.fromBlock ?? "latest" }, watch: (handle) => handle.await })
