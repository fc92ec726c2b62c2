/** What a task is: a name, and options that are checked once. */
import * as Either from "effect/Either"
import { identity } from "effect/Function"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type * as Types from "effect/Types"
import * as Check from "../shared/options.js"
import { check, type Erased, type Options, type Settings } from "./options.js"

const TypeId: unique symbol = Symbol.for("chainwarden/Task")

/** A kind of job, which takes a `Payload` and whose workers need `R`. */
export interface Task<in Payload, out R = never> {
  readonly [TypeId]: { readonly _Payload: Types.Contravariant<Payload>; readonly _R: Types.Covariant<R> }
  readonly name: string
  /** @internal */
  readonly settings: Check.Checked<Settings>
}

const variance = { _Payload: identity, _R: identity<never> }

/** Whether a value is a task. */
export const isTask: (value: unknown) => boolean = Predicate.hasProperty(TypeId)

const checkName = (name: string): Check.Checked<void> =>
  Either.flatMap(Check.name("name", name), () => {
    if (name.length > 95) return Check.refuse("name", `${Check.quote(name)} is too long. Use at most 95 characters.`)
    return name.startsWith("listener:")
      ? Check.refuse("name", `${Check.quote(name)} is the queue of a listener's parked events. Choose another name.`)
      : Either.void
  })

/**
 * Describes a task. Bad options fail its Layer, and every enqueue.
 *
 * @example
 * ```ts
 * import { MemoryStore, Supervision, Task } from "chainwarden"
 * import { Effect, Layer } from "effect"
 *
 * const Greet = Task.make({ name: "greet", handler: (name: string) => Effect.log(`Hello, ${name}`) })
 *
 * Layer.merge(Task.layer(Greet), Layer.effectDiscard(Task.enqueue(Greet, "world"))).pipe(
 *   Layer.provide(MemoryStore.layer),
 *   Supervision.launch,
 *   Effect.runFork,
 * )
 * ```
 */
export const make = <
  Payload,
  A,
  Value = undefined,
  E = never,
  R = never,
  E2 = never,
  R2 = never,
  E3 = never,
  R3 = never,
  R4 = never,
  R5 = never,
  R6 = never,
>(
  options: Options<Payload, A, Value, E, R, E2, R2, E3, R3, R4, R5, R6>,
): Task<Types.NoInfer<Payload>, Exclude<R | R2 | R3 | R4 | R5 | R6, Scope.Scope>> => ({
  [TypeId]: variance,
  name: options.name,
  settings: Either.flatMap(check(options as unknown as Erased), (settings) =>
    Either.map(checkName(options.name), () => settings),
  ),
})

/** A task of the library's own, under any queue name, such as `listener:<name>`. */
export const define: typeof make = (options) => ({
  [TypeId]: variance,
  name: options.name,
  settings: check(options as unknown as Erased),
})
