/** What the owner of a singleton tells the other processes about its services, and what they conclude. Pure. */
import * as Either from "effect/Either"
import type * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Graph from "../chain/coordinator/guide.js"
import { LowerHex } from "../shared/hex.js"
import * as Options from "../shared/options.js"

/** The start of the name of every manifest's record in the store. */
export const PREFIX = "singleton:"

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
  anchors: Schema.Array(Schema.Struct({ number: Schema.Int, hash: LowerHex })),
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

/** The services of one chain, by name. */
export interface Services {
  /** Those whose process is alive. */
  readonly running: Map<string, Declaration>
  /** Those that run, or will again once their singleton has an owner. */
  readonly expected: Map<string, Declaration>
  /** The singletons of this program in which a name runs. */
  readonly homes: Map<string, ReadonlyArray<string>>
}

/** The cluster at one moment, as one process sees it. */
export interface Snapshot {
  /** Every singleton of this program has a live owner that has listed all its services. */
  readonly complete: boolean
  readonly on: (chainId: number) => Services
}

/** Indexes the manifests of a store, which may hold those of singletons that this program does not register. */
export const snapshot = (
  manifests: ReadonlyMap<string, Manifest>,
  alive: ReadonlySet<string>,
  registered: ReadonlySet<string>,
): Snapshot => {
  const chains = new Map<number, Services>()
  const on = (chainId: number): Services => {
    const services = chains.get(chainId) ?? { running: new Map(), expected: new Map(), homes: new Map() }
    chains.set(chainId, services)
    return services
  }
  for (const [singleton, { services, earlier }] of manifests) {
    if (!registered.has(singleton)) continue
    for (const one of [...earlier, ...services]) on(one.chainId).expected.set(one.name, one)
  }
  for (const [singleton, { runner, services }] of manifests) {
    if (!alive.has(runner)) continue
    for (const one of services) {
      const { running, expected, homes } = on(one.chainId)
      running.set(one.name, one)
      expected.set(one.name, one)
      if (registered.has(singleton)) homes.set(one.name, [...(homes.get(one.name) ?? []), singleton])
    }
  }
  const isListed = (manifest: Manifest | undefined): boolean =>
    manifest?.complete === true && alive.has(manifest.runner)
  return { on, complete: [...registered].every((singleton) => isListed(manifests.get(singleton))) }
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
export const checkService = (snapshot: Snapshot, candidate: Candidate): Options.Checked<"sound" | "pending"> => {
  const { name, singleton, local } = candidate
  const { running, homes } = snapshot.on(candidate.chainId)
  const rival = homes.get(name)?.find((home) => home !== singleton)
  if (rival !== undefined) {
    return Options.refuse("name", `"${name}" is used twice, once in singleton "${rival}". Give each its own name.`)
  }
  const graph: Graph.Graph = local.get(name)?.waitsFor.length ? new Map([...running, ...local]) : local
  const cycle = Graph.cycleThrough(graph, name)
  if (cycle) return Options.refuse("waitsFor", `${cycle.join(" → ")} is a cycle. Remove one of these waits.`)
  if (!snapshot.complete) return Either.right("pending")
  const wait = Graph.unknownWait(graph, [name])
  if (wait === undefined) return Either.right("sound")
  const known = [...graph.keys()].map(Options.quote).join(", ")
  return Options.refuse(
    "waitsFor",
    `"${name}" waits for "${wait.missing}", which is not on its chain in any process. The services there are ${known}.`,
  )
}
