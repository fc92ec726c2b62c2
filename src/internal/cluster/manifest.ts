/** What the owner of a singleton tells the other processes about its services, and what they conclude. Pure. */
import * as Either from "effect/Either"
import type * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Graph from "../chain/coordinator/core.js"
import * as Options from "../options.js"

/** The start of the name of every manifest's record in the store. */
export const PREFIX = "singleton:"

const Anchor = Schema.Struct({ number: Schema.Int, hash: Schema.String })

/** A block, by height and hash. */
export type Anchor = typeof Anchor.Type

const Declaration = Schema.Struct({
  chainId: Schema.Int,
  name: Schema.String,
  waitsFor: Schema.Array(Schema.Struct({ name: Schema.String, noMargin: Schema.Boolean })),
  margin: Schema.Union(Schema.Int, Schema.Literal("safe", "finalized")),
  /** It keeps a checkpoint, and retracts events after a reorg. */
  retracts: Schema.Boolean,
  finished: Schema.Boolean,
  /**
   * Blocks of one branch, lowest first. A service that retracts holds no event from outside that branch. Any other has
   * checked in at the last of them.
   */
  anchors: Schema.Array(Anchor),
})

/** One service of a singleton. */
export type Declaration = typeof Declaration.Type

const Manifest = Schema.Struct({
  runner: Schema.String,
  /** The singleton's Layer is built, and `services` lists all that it holds. */
  complete: Schema.Boolean,
  services: Schema.Array(Declaration),
  /** Until it is complete: the services of earlier owners that have not joined again. */
  earlier: Schema.Array(Declaration),
})

/** The value of a singleton's record. */
export type Manifest = typeof Manifest.Type

/** Reads the value of a singleton's record. */
export const read: (text: string) => Option.Option<Manifest> = Schema.decodeOption(Schema.parseJson(Manifest))

/** The manifest with which an owner follows `previous`. */
export const succeed = (previous: Manifest | undefined, next: Omit<Manifest, "earlier">): Manifest => {
  const isBack = (old: Declaration): boolean =>
    next.services.some((one) => one.chainId === old.chainId && one.name === old.name)
  const before = previous === undefined || next.complete ? [] : [...previous.services, ...previous.earlier]
  return { ...next, earlier: before.filter((old) => !isBack(old)) }
}

/** The cluster at one moment, as one process sees it. */
export interface Roster {
  /** By the name of the singleton. */
  readonly manifests: ReadonlyMap<string, Manifest>
  readonly alive: ReadonlySet<string>
  /** The singletons of this program. The store may also hold those of an older one. */
  readonly registered: ReadonlySet<string>
}

const byName = (all: ReadonlyArray<Declaration>, chainId: number): ReadonlyMap<string, Declaration> =>
  new Map(all.filter((one) => one.chainId === chainId).map((one) => [one.name, one]))

/** The services of a chain whose process is alive. */
export const running = ({ manifests, alive }: Roster, chainId: number): ReadonlyMap<string, Declaration> =>
  byName(
    [...manifests.values()].flatMap(({ runner, services }) => (alive.has(runner) ? services : [])),
    chainId,
  )

/** The services of a chain that run, or will again once their singleton has an owner. */
export const expected = (roster: Roster, chainId: number): ReadonlyMap<string, Declaration> => {
  const due = [...roster.manifests].flatMap(([singleton, { services, earlier }]) =>
    roster.registered.has(singleton) ? [...earlier, ...services] : [],
  )
  return new Map([...byName(due, chainId), ...running(roster, chainId)])
}

/** A service of this process whose place in the cluster is to be checked. */
export interface Candidate {
  readonly name: string
  readonly chainId: number
  readonly singleton: string | undefined
  /** The services of its chain in this process. */
  readonly local: Graph.Graph
}

/** Whether a service's name and waits are sound. That is "pending" until every singleton has said what it holds. */
export const verdict = (roster: Roster, candidate: Candidate): Options.Checked<"sound" | "pending"> => {
  const { name, chainId } = candidate
  let isComplete = true
  for (const singleton of roster.registered) {
    const manifest = roster.manifests.get(singleton)
    const isLive = manifest !== undefined && roster.alive.has(manifest.runner)
    isComplete &&= isLive && manifest.complete
    if (isLive && singleton !== candidate.singleton && byName(manifest.services, chainId).has(name)) {
      return Options.refuse(
        "name",
        `"${name}" is used twice, once in singleton "${singleton}". Give each its own name.`,
      )
    }
  }
  const graph: Graph.Graph = new Map([...running(roster, chainId), ...candidate.local])
  const cycle = Graph.cycleThrough(graph, name)
  if (cycle) return Options.refuse("waitsFor", `${cycle.join(" → ")} is a cycle. Remove one of these waits.`)
  if (!isComplete) return Either.right("pending")
  const wait = Graph.unknownWait(graph, [name])
  if (wait === undefined) return Either.right("sound")
  const known = [...graph.keys()].map(Options.quote).join(", ")
  return Options.refuse(
    "waitsFor",
    `"${name}" waits for "${wait.missing}", which is not on its chain in any process. The services there are ${known}.`,
  )
}
