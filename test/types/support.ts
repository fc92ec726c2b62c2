/** The files of this folder are never run: .ci/docs.mjs compiles them against the built package. */
import type { Effect, Layer, Stream } from "effect"

export type Hex = `0x${string}`

/** Whether two types are the same, and the first is not `any`. */
export type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false

export const holds = <_ extends true>() => {}

type RequirementsOf<T> = [T] extends [Layer.Layer<never, unknown, infer R>]
  ? R
  : [T] extends [Effect.Effect<unknown, unknown, infer R>]
    ? R
    : [T] extends [Stream.Stream<unknown, unknown, infer R>]
      ? R
      : unknown

/** Compiles only if a Layer, an Effect or a Stream requires exactly these services. */
export const needs =
  <Expected>() =>
  <T>(_: T, ..._mismatch: Same<RequirementsOf<T>, Expected> extends true ? [] : [never]) => {}

export const abi = [
  "event Transfer(address indexed from, address indexed to, uint256 value)",
  "event Paused(bool on)",
] as const

export const transfers = { abi, events: ["Transfer"] } as const

export declare const who: Hex
