/**
 * Tells each service of a chain how far it may go, from its finality margin and the services that it waits for.
 * Listeners join by themselves; a service of your own joins with `join`. `Chain.layer` provides it.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { type JoinOptions, type Member, RootChainCoordinator } from "./internal/chain/coordinator/service.js"
import type { OptionError } from "./internal/shared/options.js"

export type { CoordinationOptions } from "./internal/chain/coordinator/registry.js"
export {
  type JoinOptions,
  type Member,
  RootChainCoordinator,
  type Service,
  type SyncGuide,
} from "./internal/chain/coordinator/service.js"

/**
 * Joins for as long as the scope is open. A duplicate name, a cycle or an unknown name in `waitsFor` is refused.
 *
 * @example
 * ```ts
 * import { RootChainCoordinator } from "chainwarden"
 * import { Effect } from "effect"
 *
 * const exporter = Effect.gen(function* () {
 *   const member = yield* RootChainCoordinator.join({ name: "exporter", waitsFor: ["deposits"] })
 *   yield* member.checkIn(19_000_000)
 *   return yield* member.guide
 * })
 * ```
 */
export const join = (options: JoinOptions): Effect.Effect<Member, OptionError, RootChainCoordinator | Scope.Scope> =>
  Effect.flatMap(RootChainCoordinator, (coordinator) => coordinator.join(options))

/** The height of each service that is checked in. */
export const heights: Effect.Effect<ReadonlyMap<string, bigint>, never, RootChainCoordinator> = Effect.flatMap(
  RootChainCoordinator,
  (coordinator) => coordinator.heights,
)

/** Waits until a service, such as a listener, has finished a block. */
export const awaitHeight = (name: string, height: number | bigint): Effect.Effect<void, never, RootChainCoordinator> =>
  Effect.flatMap(RootChainCoordinator, (coordinator) => coordinator.awaitHeight(name, height))
