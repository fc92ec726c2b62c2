/** viem takes most of a second to load, so that happens at first use. */
import * as Effect from "effect/Effect"
import type * as Module from "viem"

/** viem's main module. */
export type Viem = typeof Module

/** Loads viem. */
export const load: Effect.Effect<Viem> = Effect.promise(() => import("viem"))
