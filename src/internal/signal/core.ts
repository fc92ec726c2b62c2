/** The decisions of a block signal. Its journal holds no events, and one anchor for each block that it has signalled. */
import type * as Journal from "../sync/journal.js"

/** A stretch of the chain to do in one commit. */
export interface Stretch {
  /** The heights to signal. */
  readonly due: ReadonlyArray<number>
  /** The height that is done afterwards. */
  readonly to: number
}

/** The next multiples of `every` above `height` and up to `limit`, at most `most` of them. */
export const stretch = (height: number, limit: number, every: number, most: number): Stretch => {
  const first = Math.ceil((height + 1) / every) * every
  const to = Math.min(limit, first + most * every - 1)
  const count = Math.max(0, Math.floor((to - first) / every) + 1)
  return { due: Array.from({ length: count }, (_, at) => first + at * every), to }
}

/** The signalled blocks above a fork, newest first. */
export const above = (state: Journal.State, fork: number): ReadonlyArray<Journal.Anchor> =>
  [...state.anchors]
    .filter(([number]) => number > fork)
    .map(([number, hash]) => ({ number, hash }))
    .sort((a, b) => b.number - a.number)
