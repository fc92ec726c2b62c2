/** Keeps a singleton's manifest in the store equal to its services. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { canonicalHash } from "../chain/canonical.js"
import * as Chain from "../chain/forkChoice.js"
import type { BlockPointer } from "../chain/header.js"
import { retryOutage } from "../store/outage.js"
import { ConflictError, type Service as Store, type StoreError } from "../store/service.js"
import { recentBlocks } from "./branch.js"
import type { LocalService, Place } from "./directory.js"
import * as Manifest from "./manifest.js"

/** How long the hash of a block that is not held may take. Without it, the service counts as not checked in. */
const LOOKUP_MILLIS = 2000

const blocksToPublish = ({ member, tracker }: LocalService): Effect.Effect<ReadonlyArray<BlockPointer>> =>
  Effect.gen(function* () {
    const view = tracker.view()
    const head = Chain.height(view)
    if (member.retracts) {
      return member.waitsFor.length > 0 && member.settledEpoch >= view.epoch ? recentBlocks(view, head) : []
    }
    if (member.checkedIn === undefined) return []
    const number = Math.min(member.checkedIn.height, Chain.forkSince(view, member.checkedIn.epoch), head)
    const held = recentBlocks(view, number)
    if (held.length > 0 || number < 0) return held
    const hash = Option.getOrUndefined(yield* Effect.timeoutOption(canonicalHash(tracker, number), LOOKUP_MILLIS))
    return hash === undefined || tracker.view().epoch !== view.epoch ? [] : [{ number, hash }]
  })

const declare = (service: LocalService, chainId: number): Effect.Effect<Manifest.Declaration> =>
  Effect.map(blocksToPublish(service), (anchors) => {
    const { waitsFor, margin, retracts, checkedIn } = service.member
    const finished = checkedIn?.height === Number.POSITIVE_INFINITY
    return { chainId, name: service.name, waitsFor, margin, retracts, finished, anchors: finished ? [] : anchors }
  })

/** Who publishes, and what. */
export interface Owner {
  readonly runner: string
  readonly singleton: string
  readonly place: Place
  readonly pollMillis: number
  /** Runs once the stored manifest lists all the services. */
  readonly onComplete: Effect.Effect<void>
}

/** Takes over a singleton's manifest, and writes each change. It fails once another owner has taken it over. */
export const run = (store: Store, owner: Owner): Effect.Effect<never, StoreError | ConflictError> =>
  Effect.gen(function* () {
    const { runner, place } = owner
    const name = Manifest.PREFIX + owner.singleton
    const read = Effect.map(retryOutage(store.read(name)), Option.getOrUndefined)
    let stored = yield* read
    const previous = stored && Option.getOrUndefined(Manifest.read(stored.value))

    const write = (value: string, version = stored?.version ?? 0) =>
      retryOutage(store.commit({ name, version, value })).pipe(
        Effect.as({ version: version + 1, value }),
        // An attempt that seemed to fail may have landed.
        Effect.catchTag("ConflictError", () =>
          Effect.filterOrFail(
            read,
            (now) => now?.value === value,
            () => new ConflictError({ record: name, expected: version }),
          ),
        ),
      )

    let wasComplete = false
    while (true) {
      const known = [...place.registered].flatMap((one) =>
        one.chainId === undefined ? [] : [[one, one.chainId] as const],
      )
      const complete: boolean = wasComplete || (place.built && known.length === place.registered.size)
      const services = yield* Effect.forEach(known, ([one, chainId]) => declare(one, chainId))
      const value = JSON.stringify(Manifest.succeed(previous, { runner, complete, services }))
      if (value !== stored?.value) stored = yield* write(value)
      if (complete && !wasComplete) yield* owner.onComplete
      wasComplete = complete
      for (const [one] of known.filter(([one]) => !one.published)) {
        one.published = true
        one.changed()
      }
      yield* Effect.sleep(complete ? owner.pollMillis : Math.min(owner.pollMillis, 100))
    }
  })
