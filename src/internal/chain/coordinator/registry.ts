/** The services that have joined one chain's coordinator, and their check-ins. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Options from "../../shared/options.js"
import * as Watch from "../../shared/watch.js"
import * as Supervision from "../../supervision/api.js"
import type { Finality } from "../finality.js"
import * as Chain from "../forkChoice.js"
import type { Tracker } from "../tracker.js"
import * as Guide from "./guide.js"
import { hasRetracted, type Link, type Member, Peers } from "./peers.js"

/** A service's place in the order of a chain. */
export interface CoordinationOptions {
  /**
   * Services that must have finished a block before this one may process it. With `noMargin`, the other's
   * `finalityMargin` is added back to its height.
   */
  readonly waitsFor?:
    | ReadonlyArray<string | { readonly name: string; readonly noMargin?: boolean | undefined }>
    | undefined
  /** How far to stay behind the head: a number of blocks, or the node's safe or finalized block. Default 0. */
  readonly finalityMargin?: number | bigint | "safe" | "finalized" | undefined
  /** The most blocks by which a guide may lead the service's own height. Default: no limit. */
  readonly lookAhead?: number | bigint | undefined
}

/** The names of those options. */
export const COORDINATION: Options.Names<CoordinationOptions> = {
  waitsFor: true,
  finalityMargin: true,
  lookAhead: true,
}

const dependency = (one: NonNullable<CoordinationOptions["waitsFor"]>[number]): Options.Checked<Guide.Dependency> =>
  Either.gen(function* () {
    const given = typeof one === "object" ? one : { name: one }
    yield* Options.known(given, { name: true, noMargin: true }, "waitsFor")
    return { name: yield* Options.name("waitsFor", given.name), noMargin: given.noMargin === true }
  })

/** Checks a service's options. */
export const check = (options: CoordinationOptions): Options.Checked<Guide.Service> => {
  const { waitsFor = [], finalityMargin = 0, lookAhead } = options
  if (!Array.isArray(waitsFor)) return Options.refuse("waitsFor", "it must be a list of names.")
  return Either.all({
    waitsFor: Either.all(waitsFor.map(dependency)),
    margin:
      typeof finalityMargin === "string"
        ? Options.oneOf("finalityMargin", finalityMargin, ["safe", "finalized"])
        : Options.integer("finalityMargin", finalityMargin),
    lookAhead:
      lookAhead === undefined ? Either.right(Number.POSITIVE_INFINITY) : Options.integer("lookAhead", lookAhead, 1),
  })
}

/** One service's membership of the coordinator. */
export interface Registration {
  /** Everything up to `height` is done, on the branch of `epoch`. Later reorgs pull the check-in back to their fork. */
  readonly checkIn: (height: number, epoch: number) => void
  readonly checkOut: () => void
  readonly guide: () => Guide.Guide | undefined
  /** The service may hold events up to `reach`, and has retracted all that it must as of `settledEpoch`. */
  readonly reportUnretracted: (reach: number, settledEpoch: number) => void
  /** Waits until nothing that depends on this service may still hold an orphaned event above `fork`. */
  readonly dependantsRetracted: (fork: number, epoch: number) => Effect.Effect<void>
  /** Notified when the guide may have changed. */
  readonly watches: ReadonlyArray<Watch.Watch>
}

/** Who joins. A listener holds back the retractions of those it waits for. A "service" is the user's own. */
export type Role = "listener" | "block-signal" | "service"

/** The coordinator of one chain. */
export interface Registry {
  /** Joins for as long as the scope is open. */
  readonly join: (
    name: string,
    service: Guide.Service,
    role: Role,
  ) => Effect.Effect<Registration, Options.OptionError, Scope.Scope>
  /** The heights of the services that are checked in. */
  readonly heights: () => ReadonlyMap<string, number>
  readonly awaitHeight: (name: string, height: number) => Effect.Effect<void>
  /** Waits until every listener and signal has retracted what it must, and has finished every block that its guide allows. */
  readonly settled: Effect.Effect<void>
  /** Waits for the program to be built, and then fails if a service waits for a name that never joined. */
  readonly run: Effect.Effect<never, Options.OptionError, Supervision.Supervision>
}

/** An embedded tree may never say that it is built. After this long, its services are taken to have joined. */
const ASSEMBLY_MILLIS = 10_000

/** A world in which a name that has not joined here stands for a service of another process. */
const withRemotes = (world: Guide.World, link: Link): Guide.World => ({
  ...world,
  service: (name) => {
    const remote = link.dependency(name)
    return world.service(name) ?? (remote && { waitsFor: [], margin: remote.margin, lookAhead: 0 })
  },
  height: (name) => (world.service(name) === undefined ? link.dependency(name)?.height : world.height(name)),
})

/** A coordinator that nobody has joined yet. */
export const make = (tracker: Tracker, finality: Finality): Registry => {
  const members = new Map<string, Member>()
  const changes = Watch.make()
  /** Notified at every check-in, which `changes` is not. */
  const progress = Watch.make()
  /** The names that some service waits for, or once did. */
  const awaited = new Set<string>()
  /** The members whose waits a cluster checks, since they may name services of other processes. */
  const linked = new WeakSet<Member>()
  /** Users' own services, which check in when they please. */
  const foreign = new WeakSet<Member>()
  const watches = [changes, tracker.changes]
  let phase: "building" | "assumed" | "built" = "building"

  const height = (name: string): number | undefined => {
    const checkedIn = members.get(name)?.checkedIn
    return checkedIn && Math.min(checkedIn.height, Chain.forkSince(tracker.view(), checkedIn.epoch))
  }

  const unknownWait = (among: Iterable<string>): Options.Checked<void> => {
    const wait = Guide.unknownWait(
      members,
      [...among].filter((name) => !linked.has(members.get(name) as Member)),
    )
    if (wait === undefined) return Either.void
    const known = [...members.keys()].map(Options.quote).join(", ")
    return Options.refuse(
      "waitsFor",
      `"${wait.service}" waits for "${wait.missing}", which is not on its chain. The services there are ${known}.`,
    )
  }

  const guide = (name: string, link: Link | undefined): Guide.Guide | undefined => {
    const view = tracker.view()
    const { safe, finalized } = view
    const world = { head: Chain.height(view), safe, finalized, height, service: (of: string) => members.get(of) }
    if (link === undefined) return Guide.guide(world, name)
    return link.isKnown() ? Guide.guide(withRemotes(world, link), name) : undefined
  }

  const registration = (name: string, member: Member, link: Link | undefined): Registration => {
    // Only other services read a member's state, so one that nobody waits for, and that waits for nobody, wakes no one.
    const announce = (): void => {
      const matters = member.waitsFor.length > 0 || member.lookAhead < Number.POSITIVE_INFINITY || awaited.has(name)
      if (matters) Watch.notify(changes)
    }
    return {
      watches,
      checkIn: (at, epoch) => {
        const first = member.checkedIn === undefined
        member.checkedIn = { height: at, epoch }
        Watch.notify(progress)
        if (first) Watch.notify(changes)
        else announce()
      },
      checkOut: () => {
        member.checkedIn = undefined
        Watch.notify(changes)
      },
      guide: () => guide(name, link),
      reportUnretracted: (reach, settledEpoch) => {
        if (!member.retracts) return
        Object.assign(member, { reach, settledEpoch })
        announce()
      },
      dependantsRetracted: (fork, epoch) =>
        Watch.until([changes], () => {
          if (phase === "building") return false
          return Guide.dependants(members, name).every((other) =>
            hasRetracted(members.get(other) as Member, fork, epoch),
          )
        }).pipe(Effect.zipRight(link?.dependantsRetracted(fork, epoch) ?? Effect.void)),
    }
  }

  const join: Registry["join"] = (name, service, role) =>
    Effect.gen(function* () {
      const retracts = role === "listener"
      const reach = retracts ? Number.POSITIVE_INFINITY : Number.NEGATIVE_INFINITY
      const member: Member = { ...service, retracts, checkedIn: undefined, reach, settledEpoch: -1 }
      const peers = Option.getOrUndefined(yield* Effect.serviceOption(Peers))
      if (peers !== undefined) linked.add(member)
      if (role === "service") foreign.add(member)
      const enter = Effect.suspend(() => {
        if (members.has(name)) return Options.refuse("name", `"${name}" is used twice. Give each its own name.`)
        const cycle = Guide.cycleThrough(new Map(members).set(name, member), name)
        if (cycle) return Options.refuse("waitsFor", `${cycle.join(" → ")} is a cycle. Remove one of these waits.`)
        members.set(name, member)
        for (const other of service.waitsFor) awaited.add(other.name)
        return Either.void
      })
      yield* Effect.acquireRelease(enter, () =>
        Effect.sync(() => {
          members.delete(name)
          Watch.notify(changes)
        }),
      )
      const link =
        peers && (yield* peers.register({ name, member, tracker, members, changed: () => Watch.notify(changes) }))
      if (phase === "built") {
        // Layers that are added together join in any order, so the others get a moment to arrive.
        Watch.notify(changes)
        yield* Watch.atMost(1000, [changes], () => Either.isRight(unknownWait([name])))
        yield* unknownWait([name])
      }
      if (typeof service.margin === "string") yield* finality.want(service.margin)
      return registration(name, member, link)
    })

  const enterPhase = (next: typeof phase): Effect.Effect<void> =>
    Effect.sync(() => {
      phase = next
      Watch.notify(changes)
    })

  const assume = Effect.gen(function* () {
    yield* Effect.sleep(ASSEMBLY_MILLIS)
    yield* enterPhase("assumed")
    yield* Effect.catchAll(unknownWait(members.keys()), (error) => Effect.logWarning(error.message))
    return yield* Effect.never
  })

  const run = Effect.gen(function* () {
    if (phase !== "built") {
      yield* Effect.raceFirst(Supervision.started, assume)
      yield* unknownWait(members.keys())
      yield* enterPhase("built")
    }
    return yield* Effect.never
  })

  const heights = (): ReadonlyMap<string, number> =>
    new Map(
      [...members.keys()].flatMap((name) => {
        const at = height(name)
        return at === undefined ? [] : [[name, at] as const]
      }),
    )

  const awaitHeight = (name: string, at: number): Effect.Effect<void> =>
    Effect.asVoid(Watch.until([progress], () => (height(name) ?? Number.NEGATIVE_INFINITY) >= at))

  const isSettled = ([name, member]: readonly [string, Member]): boolean => {
    const { checkedIn } = member
    if (foreign.has(member)) return true
    if (checkedIn === undefined || checkedIn.epoch < tracker.view().epoch) return false
    return checkedIn.height >= (guide(name, undefined)?.syncHeight ?? -1)
  }
  const settled = Effect.asVoid(Watch.until([progress, ...watches], () => [...members].every(isSettled)))

  return { join, heights, awaitHeight, settled, run }
}
