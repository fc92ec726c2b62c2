/** The coordinator as users see it. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Options from "../../shared/options.js"
import * as Watch from "../../shared/watch.js"
import type { Runtime } from "../runtime.js"
import * as Registry from "./registry.js"

/** How far a service may go. Both heights are included. */
export interface SyncGuide {
  /** The last block that it may process. It can fall, even below the service's own height: then there is nothing to do. */
  readonly syncHeight: bigint
  /** The head, less the service's own margin. */
  readonly rootChainHeight: bigint
}

/** How a service joins. */
export interface JoinOptions extends Registry.CoordinationOptions {
  /** The name by which others wait for it. */
  readonly name: string
}

const NAMES: Options.Names<JoinOptions> = { ...Registry.COORDINATION, name: true }

/** A service that has joined. */
export interface Member {
  /** Says that every block up to `height` is processed and stored. A later reorg pulls this back to its fork. */
  readonly checkIn: (height: number | bigint) => Effect.Effect<void>
  /** Withdraws the check-in, which stops the services that wait for this one. */
  readonly checkOut: Effect.Effect<void>
  /** The guide now. "nosync" while this service or one that it waits for is not checked in. */
  readonly guide: Effect.Effect<SyncGuide | "nosync">
  /** The guide, and each change of it. A slow reader skips to the newest. */
  readonly guides: Stream.Stream<SyncGuide | "nosync">
}

/** The coordinator of one chain. */
export interface Service {
  /** Joins for as long as the scope is open. */
  readonly join: (options: JoinOptions) => Effect.Effect<Member, Options.OptionError, Scope.Scope>
  /** The height of each service that is checked in. One that has finished its range is at the head. */
  readonly heights: Effect.Effect<ReadonlyMap<string, bigint>>
  /** Waits until a service, such as a listener, has finished a block. */
  readonly awaitHeight: (name: string, height: number | bigint) => Effect.Effect<void>
}

/** Tells each listener, and each service of yours, how far it may go. */
export class RootChainCoordinator extends Context.Tag("chainwarden/RootChainCoordinator")<
  RootChainCoordinator,
  Service
>() {}

const memberOf = ({ tracker }: Runtime, registration: Registry.Registration): Member => {
  const read = (): SyncGuide | "nosync" => {
    const guide = registration.guide()
    return guide ? { syncHeight: BigInt(guide.syncHeight), rootChainHeight: BigInt(guide.rootChainHeight) } : "nosync"
  }
  const keyOf = (guide: SyncGuide | "nosync"): string =>
    guide === "nosync" ? guide : `${guide.syncHeight}/${guide.rootChainHeight}`
  return {
    checkIn: (height) =>
      Effect.map(Effect.orDie(Options.integer("height", height, -1)), (at) =>
        registration.checkIn(at, tracker.view().epoch),
      ),
    checkOut: Effect.sync(registration.checkOut),
    guide: Effect.sync(read),
    guides: Stream.unfoldEffect("", (last) =>
      Effect.map(
        Watch.until(registration.watches, () => keyOf(read()) !== last && read()),
        (guide) => Option.some([guide, keyOf(guide)] as const),
      ),
    ),
  }
}

/** The service over a chain's registry. */
export const make = (runtime: Runtime): Service => {
  const { registry, tracker } = runtime
  return {
    join: (options) =>
      Effect.gen(function* () {
        yield* Options.known(options, NAMES)
        const name = yield* Options.name("name", options.name)
        return memberOf(runtime, yield* registry.join(name, yield* Registry.check(options), "service"))
      }),
    heights: Effect.sync(() => {
      const head = tracker.view().headers.at(-1)?.number ?? 0
      return new Map([...registry.heights()].map(([name, at]) => [name, BigInt(Number.isFinite(at) ? at : head)]))
    }),
    awaitHeight: (name, height) => registry.awaitHeight(name, Number(height)),
  }
}
