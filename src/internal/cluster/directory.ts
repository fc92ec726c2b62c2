/** What this process knows of the cluster's services: the manifests of the others, and its own that have joined. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import type { Local } from "../chain/coordinator/peers.js"
import type * as Options from "../shared/options.js"
import type { Service as Store, StoreError } from "../store/service.js"
import * as Manifest from "./manifest.js"
import type { Runner } from "./runner.js"

/** Where services join: one owner's term of a singleton, or the program outside all singletons. */
export interface Place {
  readonly singleton: string | undefined
  readonly registered: Set<LocalService>
  built: boolean
}

/** A service of this process. */
export interface LocalService extends Local {
  readonly place: Place
  /** Unknown until a node has answered. */
  chainId: number | undefined
  /** It is in its singleton's stored manifest. */
  published: boolean
}

/** The cluster's services, as far as this process knows them. */
export interface Directory {
  readonly store: Store
  readonly pollMillis: number
  readonly host: Place
  readonly registered: Set<string>
  /** The services whose names and waits are yet to be found sound. */
  readonly unchecked: Set<LocalService>
  /** The snapshot as it is now. */
  readonly read: Effect.Effect<Manifest.Snapshot, StoreError>
  /** The snapshot of at most one poll ago. */
  readonly recent: Effect.Effect<Manifest.Snapshot, StoreError>
}

/** A place that nothing has joined yet. */
export const place = (singleton: string | undefined): Place => ({ singleton, registered: new Set(), built: false })

/** A directory over the manifests in a store. */
export const make = (store: Store, runner: Runner, pollMillis: number): Effect.Effect<Directory> => {
  const registered = new Set<string>()
  let parsed = new Map<string, Option.Option<Manifest.Manifest>>()
  const read = Effect.zipWith(store.list(Manifest.PREFIX), runner.alive, (records, alive): Manifest.Snapshot => {
    parsed = new Map(records.map(({ value }) => [value, parsed.get(value) ?? Manifest.read(value)]))
    const manifests = records.flatMap(({ name, value }) =>
      Option.toArray(parsed.get(value) ?? Option.none()).map(
        (one) => [name.slice(Manifest.PREFIX.length), one] as const,
      ),
    )
    return Manifest.snapshot(new Map(manifests), new Set(alive), registered)
  })
  // Readers share one result, so the interruption of one must not become it.
  return Effect.map(Effect.cachedWithTTL(read, pollMillis), (cached) => ({
    store,
    pollMillis,
    registered,
    read,
    host: place(undefined),
    unchecked: new Set(),
    recent: Effect.disconnect(Effect.uninterruptible(cached)),
  }))
}

/** Whether a service's name and waits are sound, as far as a snapshot tells. */
export const checkService = (
  snapshot: Manifest.Snapshot,
  service: LocalService,
): Options.Checked<"sound" | "pending"> => {
  const { name, chainId, members } = service
  return chainId === undefined
    ? Either.right("pending")
    : Manifest.checkService(snapshot, { name, chainId, singleton: service.place.singleton, local: members })
}

/** Checks the services that are still unchecked, once the program has registered all its singletons. */
export const audit = (directory: Directory): Effect.Effect<void, StoreError | Options.OptionError> =>
  Effect.gen(function* () {
    if (!directory.host.built || directory.unchecked.size === 0) return
    const snapshot = yield* directory.read
    for (const service of [...directory.unchecked].filter((one) => one.place.built)) {
      if ((yield* checkService(snapshot, service)) === "sound") directory.unchecked.delete(service)
    }
  })
