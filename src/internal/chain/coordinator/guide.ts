/** How far each service may go, and whether the graph of services is sound. Pure. */

/** How far a service stays behind the head: a number of blocks, or a tag. */
export type Margin = number | "safe" | "finalized"

/** A service that another waits for. With `noMargin`, that service's own margin is added back to its height. */
export interface Dependency {
  readonly name: string
  readonly noMargin: boolean
}

/** A service's fixed settings. */
export interface Service {
  readonly waitsFor: ReadonlyArray<Dependency>
  readonly margin: Margin
  readonly lookAhead: number
}

/** What a guide is computed from. */
export interface World {
  readonly head: number
  readonly safe: number | undefined
  readonly finalized: number | undefined
  readonly service: (name: string) => Service | undefined
  /** The height of a service that is checked in. */
  readonly height: (name: string) => number | undefined
}

/** How far a service may go, both heights included. */
export interface Guide {
  readonly syncHeight: number
  readonly rootChainHeight: number
}

const marginBlocks = (world: World, margin: Margin): number | undefined => {
  if (typeof margin === "number") return margin
  const tagged = world[margin]
  return tagged === undefined ? undefined : Math.max(0, world.head - tagged)
}

/** A service's guide. There is none while it or a direct dependency is not checked in, or a tag it needs is unknown. */
export const guide = (world: World, name: string): Guide | undefined => {
  const [service, own] = [world.service(name), world.height(name)]
  const margin = service && marginBlocks(world, service.margin)
  if (service === undefined || own === undefined || margin === undefined || world.head < 0) return undefined
  let limit = Math.min(world.head - margin, own + service.lookAhead)
  for (const dependency of service.waitsFor) {
    const height = world.height(dependency.name)
    const addedBack = dependency.noMargin ? marginBlocks(world, world.service(dependency.name)?.margin ?? 0) : 0
    if (height === undefined || addedBack === undefined) return undefined
    limit = Math.min(limit, height + addedBack)
  }
  return { syncHeight: Math.max(0, limit), rootChainHeight: Math.max(0, world.head - margin) }
}

/** The services of one chain, by name. */
export type Graph = ReadonlyMap<string, Pick<Service, "waitsFor">>

/** A path of waits that leads from a service back to itself. */
export const cycleThrough = (graph: Graph, start: string): ReadonlyArray<string> | undefined => {
  const paths = new Map([[start, [start]]])
  for (const [name, path] of paths) {
    for (const next of graph.get(name)?.waitsFor ?? []) {
      if (next.name === start) return [...path, start]
      if (!paths.has(next.name)) paths.set(next.name, [...path, next.name])
    }
  }
  return undefined
}

/** The first wait, of the given services, for a name that is not in the graph. */
export const unknownWait = (
  graph: Graph,
  among: Iterable<string>,
): { readonly service: string; readonly missing: string } | undefined => {
  for (const service of among) {
    const missing = graph.get(service)?.waitsFor.find((dependency) => !graph.has(dependency.name))
    if (missing !== undefined) return { service, missing: missing.name }
  }
  return undefined
}

/** Every service that waits for the given one, directly or through others. */
export const dependants = (graph: Graph, of: string): ReadonlyArray<string> => {
  const found = new Set([of])
  for (const name of found) {
    for (const [other, { waitsFor }] of graph) if (waitsFor.some((one) => one.name === name)) found.add(other)
  }
  return [...found].slice(1)
}
