/** The event that handlers receive, and its two JSON forms: one to store, and one to print. */
import type * as EffectSchema from "effect/Schema"
import type { ChainEvent } from "./internal/abi/event.js"
import { toLine } from "./internal/abi/line.js"
import { type Encoded, schema } from "./internal/abi/schema.js"

export type { Source } from "./internal/abi/event.js"
export type { EventOf as Of } from "./internal/abi/types.js"
export type { ChainEvent, Encoded }

/**
 * Converts an event to plain JSON values and back without loss: use it to store events or to send them on.
 *
 * @example
 * ```ts
 * import { ChainEvent } from "chainwarden"
 * import { Schema } from "effect"
 *
 * const toText = Schema.encodeSync(Schema.parseJson(ChainEvent.Schema))
 * ```
 */
export const Schema: EffectSchema.Schema<ChainEvent, Encoded> = schema

/**
 * The line that the CLI prints for an event, with its line break. Bigint arguments become decimal strings, and
 * characters that a terminal would act on are escaped.
 */
export const toJsonLine = (event: ChainEvent, options?: { readonly removed?: boolean | undefined }): string =>
  toLine(event, options?.removed ?? false)
