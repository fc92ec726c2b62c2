/** Ties a service of this process to those that it waits for, and those that wait for it, in the others. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import { findForkPoint } from "../chain/canonical.js"
import * as Graph from "../chain/coordinator/guide.js"
import { hasRetracted, type Register, type Remote } from "../chain/coordinator/peers.js"
import * as Chain from "../chain/forkChoice.js"
import { type OptionError, quote } from "../shared/options.js"
import type { StoreError } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import { checkpointReader } from "./branch.js"
import { checkService, type Directory, type LocalService, type Place } from "./directory.js"
import type * as Manifest from "./manifest.js"

/** A wait for another process that lasts longer than any failover is reported. */
const WARN_AFTER_MILLIS = 30_000

type Sightings = Map<string, Remote & { readonly epoch: number }>

/** Keeps the height of one dependency up to date while it runs elsewhere. An outage leaves the last one standing. */
const follow = (
  directory: Directory,
  service: LocalService,
  chainId: number,
  name: string,
  sightings: Sightings,
): Effect.Effect<void> =>
  Effect.gen(function* () {
    const { tracker, members } = service
    const checkpoint = checkpointReader(tracker, directory.store, name)
    const heightOf = (other: Manifest.Declaration): Effect.Effect<number | undefined, StoreError> => {
      if (other.finished) return Effect.succeed(Number.POSITIVE_INFINITY)
      return other.retracts ? checkpoint : Effect.map(findForkPoint(tracker, other.anchors), (best) => best?.number)
    }
    let seenAt = yield* Clock.currentTimeMillis

    const look = Effect.gen(function* () {
      const other = members.has(name) ? undefined : (yield* directory.recent).on(chainId).running.get(name)
      const [{ epoch }, before] = [tracker.view(), sightings.get(name)]
      const height = other && (yield* heightOf(other))
      if (tracker.view().epoch !== epoch) return
      if (other === undefined || height === undefined) sightings.delete(name)
      // No reorg pulls back a service that has finished.
      else sightings.set(name, { margin: other.margin, height, epoch: other.finished ? height : epoch })
      if (before?.height !== height || before?.epoch !== sightings.get(name)?.epoch) service.changed()

      const now = yield* Clock.currentTimeMillis
      if (other !== undefined || members.has(name)) seenAt = now
      if (now - seenAt < WARN_AFTER_MILLIS) return
      seenAt = Number.POSITIVE_INFINITY
      yield* Effect.logWarning(`"${service.name}" waits for "${name}", which runs in no process of the cluster.`)
    })
    yield* Effect.repeat(Effect.ignore(look), Schedule.spaced(directory.pollMillis))
  })

/**
 * The dependants that may still hold, or yet deliver, an event of the branch that was left. A clean journal is no
 * proof, since a process that has not seen the reorg goes on along the old branch. The proof is a manifest that vouches
 * for the new branch at or above `minHeight`.
 */
const unretractedDependants = (
  directory: Directory,
  { name, members, tracker }: LocalService,
  reorg: { readonly fork: number; readonly epoch: number; readonly minHeight: number },
): Effect.Effect<ReadonlyArray<string>, unknown> =>
  Effect.gen(function* () {
    const declared = (yield* directory.read).on(yield* tracker.pool.chainId).expected
    const dependants = (): ReadonlyArray<string> =>
      Graph.dependants(new Map<string, Pick<Graph.Service, "waitsFor">>([...declared, ...members]), name)
    const cleared = new Set<string>()
    for (const other of dependants().flatMap((one) => declared.get(one) ?? [])) {
      const recent = other.anchors.filter(({ number }) => number >= reorg.minHeight)
      if (!other.retracts || other.finished || (yield* findForkPoint(tracker, recent))) cleared.add(other.name)
    }
    return dependants().filter((other) => {
      const member = members.get(other)
      return member === undefined ? !cleared.has(other) : !hasRetracted(member, reorg.fork, reorg.epoch)
    })
  })

const dependantsRetracted = (directory: Directory, service: LocalService, fork: number, epoch: number) =>
  Effect.gen(function* () {
    const reorg = { fork, epoch, minHeight: Chain.height(service.tracker.view()) }
    const due = (yield* Clock.currentTimeMillis) + WARN_AFTER_MILLIS
    let reported = false
    while (true) {
      const left = yield* Effect.option(unretractedDependants(directory, service, reorg))
      if (Option.isSome(left) && left.value.length === 0) break
      if (!reported && Option.isSome(left) && (yield* Clock.currentTimeMillis) > due) {
        reported = true
        const warning = `"${service.name}" cannot retract before ${left.value.map(quote).join(", ")} has done so.`
        yield* Effect.zipRight(Effect.logWarning(warning), Supervision.degraded(warning))
      }
      yield* Effect.sleep(directory.pollMillis)
    }
    if (reported) yield* Supervision.healthy
  })

/** A service that starts at run time is refused to its caller. Those added with it get a moment to arrive. */
const checkLate = (directory: Directory, service: LocalService): Effect.Effect<void, OptionError> =>
  Effect.gen(function* () {
    service.chainId = yield* service.tracker.pool.chainId
    return yield* checkService(yield* directory.read, service)
  }).pipe(
    Effect.interruptible,
    Effect.timeoutOption("1 second"),
    Effect.catchAll((error) => (error._tag === "OptionError" ? Effect.fail(error) : Effect.void)),
    Effect.retry({ times: 2, schedule: Schedule.spaced("500 millis") }),
    Effect.asVoid,
  )

/** How services join at a place. */
export const registerAt =
  (directory: Directory, place: Place): Register =>
  (local) =>
    Effect.gen(function* () {
      const service: LocalService = { ...local, place, chainId: undefined, published: false }
      const { tracker, member } = local
      const sightings: Sightings = new Map()
      yield* Effect.acquireRelease(
        Effect.sync(() => {
          place.registered.add(service)
          if (!place.built) directory.unchecked.add(service)
        }),
        () => Effect.sync(() => [place.registered, directory.unchecked].map((all) => all.delete(service))),
      )
      if (place.built && member.waitsFor.length > 0) yield* checkLate(directory, service)

      const following = Effect.flatMap(tracker.pool.chainId, (chainId) => {
        service.chainId = chainId
        return Effect.forEach(member.waitsFor, ({ name }) => follow(directory, service, chainId, name, sightings), {
          concurrency: "unbounded",
        })
      })
      // A chain without a usable endpoint stops the program by itself.
      yield* Effect.forkScoped(Effect.interruptible(Effect.ignore(following)))

      return {
        isKnown: () => service.published || place.singleton === undefined || member.waitsFor.length === 0,
        dependency: (name) => {
          const seen = sightings.get(name)
          return seen && { ...seen, height: Math.min(seen.height, Chain.forkSince(tracker.view(), seen.epoch)) }
        },
        dependantsRetracted: (fork, epoch) => dependantsRetracted(directory, service, fork, epoch),
      }
    })
