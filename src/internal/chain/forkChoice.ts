/**
 * Fork choice: which branch the runtime believes, given what each endpoint reports. Pure.
 *
 * It knows nothing of logs or listeners. They read a `View`, and learn of reorgs through its `epoch`.
 */
import type { Hex } from "../shared/hex.js"
import type { Header } from "./header.js"

/** An endpoint's latest head. */
export interface Vote {
  readonly header: Header
  /** When its head was last seen to change. */
  readonly movedAt: number | undefined
  /** False while the endpoint does not answer. */
  readonly live: boolean
}

/** The chain as the runtime believes it. */
export interface View {
  /** The newest blocks, oldest first, each the parent of the next. It starts as one block and grows both ways. */
  readonly headers: ReadonlyArray<Header>
  readonly votes: ReadonlyMap<string, Vote>
  /** Blocks that were believed and then left. */
  readonly orphans: ReadonlySet<Hex>
  /** The number of reorgs so far. */
  readonly epoch: number
  /** The fork heights of the latest reorgs, newest last. */
  readonly forks: ReadonlyArray<number>
  readonly safe: number | undefined
  readonly finalized: number | undefined
  /** Tagged blocks that were above the head when they were named. Each counts once the view has reached it. */
  readonly early: { readonly safe?: Header | undefined; readonly finalized?: Header | undefined }
  /** Whether a node has been asked for its finalized block yet. */
  readonly finalityKnown: boolean
  /** Whether the nodes have denied having a finalized block. No answer is no denial. */
  readonly lacksFinality: boolean
}

/** How far back the chain is watched. */
export interface Depths {
  readonly reorgWindow: number
  readonly tipDepth: number
}

/** The fork height of a reorg that went below every header in the view. */
export const UNKNOWN_FORK = -1

/** The most blocks for which the journal waits on finality. A finalized block 0 further back is a broken tag. */
const MAX_UNFINALIZED = 20_000

const FRESH_MILLIS = 60_000
const KEPT_FORKS = 64
const KEPT_ORPHANS = 1024

/** The view before any head is known. */
export const empty: View = {
  headers: [],
  votes: new Map(),
  orphans: new Set(),
  epoch: 0,
  forks: [],
  safe: undefined,
  finalized: undefined,
  early: {},
  finalityKnown: false,
  lacksFinality: false,
}

/** The height of the head, or -1 while none is known. */
export const height = (view: View): number => view.headers.at(-1)?.number ?? -1

/** The hash of the newest block at or below a height, if the view reaches that height. */
export const hashAt = (view: View, at: number): Hex | undefined => {
  const oldest = view.headers[0]
  if (oldest === undefined || at > height(view) || at < oldest.number - 1) return undefined
  return view.headers.findLast((header) => header.number <= at)?.hash ?? oldest.parentHash
}

/** The height up to which nothing has changed since an epoch: Infinity if there was no reorg. */
export const forkSince = (view: View, epoch: number): number => {
  const count = view.epoch - epoch
  if (count <= 0) return Number.POSITIVE_INFINITY
  return count > view.forks.length ? UNKNOWN_FORK : Math.min(...view.forks.slice(-count))
}

/** The height at and below which events are taken to be final, and leave the journal. */
export const settledHeight = (view: View, depths: Depths): number => {
  const head = height(view)
  const finalized = view.finalized === undefined ? head : Math.max(view.finalized, head - MAX_UNFINALIZED)
  return Math.min(head - depths.reorgWindow, finalized)
}

/** `settledHeight` for what cannot be taken back. Until the nodes have answered, it takes no block as finalized. */
export const surelySettledHeight = (view: View, depths: Depths): number =>
  settledHeight(view.lacksFinality ? view : { ...view, finalized: view.finalized ?? 0 }, depths)

const isOurs = (view: View, header: Header): boolean => hashAt(view, header.number) === header.hash

const isBelowView = (view: View, header: Header): boolean => header.number < (view.headers[0]?.number ?? 0) - 1

/** Whether an endpoint can be asked about a height by number: it has reached it, and on our branch. */
export const backs = (view: View, endpoint: string, at: number): boolean => {
  const vote = view.votes.get(endpoint)
  return vote?.live === true && vote.header.number >= at && isOurs(view, vote.header)
}

/** Records an endpoint's head. */
export const vote = (view: View, endpoint: string, header: Header, now: number): View => {
  const last = view.votes.get(endpoint)
  const movedAt = last === undefined || last.header.hash === header.hash ? last?.movedAt : now
  return { ...view, votes: new Map(view.votes).set(endpoint, { header, movedAt, live: true }) }
}

/** Records that an endpoint does not answer. */
export const abstain = (view: View, endpoint: string): View => {
  const last = view.votes.get(endpoint)
  return last?.live ? { ...view, votes: new Map(view.votes).set(endpoint, { ...last, live: false }) } : view
}

/** What to do about the branch that an endpoint reports. */
export type Choice =
  | { readonly _tag: "Keep" }
  | { readonly _tag: "Adopt"; readonly fork: number | undefined }
  /** Fetch the ancestors of the branch, and ask again. */
  | { readonly _tag: "NeedParent" }
  /** It is too far ahead to link. Find out whether it holds our head, and ask again. */
  | { readonly _tag: "NeedProof" }

/** Linked blocks, oldest first, that end in an endpoint's head. */
export interface Offer {
  readonly endpoint: string
  readonly branch: ReadonlyArray<Header>
  /** The answer to "NeedProof": the hash that the endpoint has at the height of our head. */
  readonly proof?: { readonly height: number; readonly hash: Hex } | undefined
}

const keep: Choice = { _tag: "Keep" }

/**
 * A longer branch wins. One of the same length or shorter wins only if its endpoint's head is advancing and no other
 * endpoint holds as much of ours. One that shares no block with the view wins only if no other advancing endpoint is on
 * ours.
 */
export const choose = (view: View, depths: Depths, offer: Offer, now: number): Choice => {
  const [oldest, head] = [view.headers[0], view.headers.at(-1)]
  const [root, tip] = [offer.branch[0], offer.branch.at(-1)]
  if (root === undefined || tip === undefined) return keep
  if (oldest === undefined || head === undefined) return { _tag: "Adopt", fork: undefined }
  if (isOurs(view, tip) || isBelowView(view, tip) || view.orphans.has(tip.hash)) return keep
  if (offer.branch.some((header) => header.parentHash === head.hash)) return { _tag: "Adopt", fork: undefined }

  const isMoving = (of: Vote | undefined): boolean => of?.movedAt !== undefined && now - of.movedAt < FRESH_MILLIS
  const rivals = [...view.votes]
    .filter(([name, other]) => name !== offer.endpoint && other.live && isOurs(view, other.header))
    .map(([, other]) => other)
  if (tip.number <= head.number) {
    if (!isMoving(view.votes.get(offer.endpoint))) return keep
    if (rivals.some((rival) => rival.header.number >= tip.number)) return keep
  }

  const firstNew = offer.branch.findLast((header) => hashAt(view, header.number - 1) === header.parentHash)
  if (firstNew !== undefined) return { _tag: "Adopt", fork: firstNew.number - 1 }

  if (root.number - head.number > depths.tipDepth) {
    if (offer.proof?.height !== head.number) return { _tag: "NeedProof" }
    if (offer.proof.hash === head.hash) return { _tag: "Adopt", fork: undefined }
  } else if (root.number > oldest.number) return { _tag: "NeedParent" }
  return rivals.some(isMoving) ? keep : { _tag: "Adopt", fork: UNKNOWN_FORK }
}

const capacity = (depths: Depths): number => depths.reorgWindow + 2 * depths.tipDepth

/** Makes a branch the believed one. `fork` is the last height that both share, or undefined if nothing is left behind. */
export const adopt = (view: View, depths: Depths, branch: ReadonlyArray<Header>, fork: number | undefined): View => {
  const shared = fork ?? height(view)
  const kept = view.headers.filter((header) => header.number <= shared)
  const added = branch.filter((header) => header.number > shared)
  const linked = kept.at(-1)?.hash === added[0]?.parentHash
  const headers = (linked ? [...kept, ...added] : added).slice(-capacity(depths))
  if (fork === undefined) return withEarlyTags({ ...view, headers })

  const left = view.headers.filter((header) => header.number > fork).map((header) => header.hash)
  const orphans = new Set([...view.orphans, ...left].slice(-KEPT_ORPHANS))
  for (const header of added) orphans.delete(header.hash)
  const lower = (tag: number | undefined): number | undefined =>
    tag === undefined ? undefined : Math.min(tag, fork === UNKNOWN_FORK ? (added[0]?.number ?? 1) - 1 : fork)
  return withEarlyTags({
    ...view,
    headers,
    orphans,
    epoch: view.epoch + 1,
    forks: [...view.forks, fork].slice(-KEPT_FORKS),
    safe: lower(view.safe),
    finalized: lower(view.finalized),
  })
}

/** Puts in front of a branch as many of `known` as link to it. */
export const withAncestors = (
  branch: ReadonlyArray<Header>,
  known: Iterable<Header | undefined>,
): ReadonlyArray<Header> => {
  const byHash = new Map<Hex, Header>()
  for (const header of known) if (header !== undefined) byHash.set(header.hash, header)
  const ancestors: Array<Header> = []
  for (let child = branch[0]; child !== undefined; ) {
    const parent = byHash.get(child.parentHash)
    child = parent !== undefined && parent.number < child.number ? parent : undefined
    if (child !== undefined) ancestors.push(child)
  }
  return ancestors.length === 0 ? branch : [...ancestors.reverse(), ...branch]
}

/** Whether a tag is broken: it names block 0 of a chain that is far past that. */
export const isStuckAtGenesis = (view: View, tagged: Header): boolean =>
  tagged.number === 0 && height(view) > MAX_UNFINALIZED

/** Records a node's safe or finalized block, unless it is off our branch or a step back. */
export const withTag = (view: View, tag: "safe" | "finalized", header: Header): View => {
  if (header.number > height(view)) return { ...view, early: { ...view.early, [tag]: view.early[tag] ?? header } }
  const hash = hashAt(view, header.number)
  if (hash !== undefined && hash !== header.hash) return view
  const at = Math.max(view[tag] ?? 0, header.number)
  // The tags are refreshed apart, and what is finalized is safe.
  return { ...view, safe: view.safe === undefined ? undefined : Math.max(view.safe, at), [tag]: at }
}

const withEarlyTags = (view: View): View => {
  const { safe, finalized } = view.early
  if (safe === undefined && finalized === undefined) return view
  const rest = { ...view, early: {} }
  const withSafe = safe ? withTag(rest, "safe", safe) : rest
  return finalized ? withTag(withSafe, "finalized", finalized) : withSafe
}
