/** The bounded buffer between a listener's sync fiber and its handler fiber. It outlives a restart of either. */
import * as Effect from "effect/Effect"
import type { Range } from "../chain/fetch/rangeSizing.js"
import type { Hex } from "../shared/hex.js"
import type { Log } from "../shared/log.js"
import * as Watch from "../shared/watch.js"
import type { Anchor } from "./journal.js"

/** All the wanted logs of some blocks, in order, and possibly others. */
export interface Segment extends Range {
  readonly logs: ReadonlyArray<Log>
  readonly bytes: number
  /** The hash that these blocks build on. Unknown deep in history. */
  readonly parent: Hex | undefined
  readonly anchors: ReadonlyArray<Anchor>
  /** How many followed addresses the query named, or Infinity if it asked for any address. */
  readonly asked: number
  /** Whether every endpoint has been asked already. */
  readonly crosschecked: boolean
  /** The logs that only that brought to light. */
  readonly found?: ReadonlySet<Log> | undefined
}

/** Segments that follow each other without a gap. */
export interface Feed {
  readonly changes: Watch.Watch
  segments: Array<Segment>
  /** Goes up with each reset, which makes the sync fiber start over. It is 0 until the checkpoint is known. */
  generation: number
  /** The next block to fetch. */
  cursor: number
  /** The highest block that is buffered or being fetched. A reorg above it changes nothing here. */
  horizon: number
}

const MAX_BYTES = 1_500_000
const MAX_SEGMENTS = 64

/** A feed that has not been told where to start. */
export const make = (): Feed => ({ changes: Watch.make(), segments: [], generation: 0, cursor: 0, horizon: -1 })

/** Throws away what is buffered or in flight, and has the sync fiber go on after `height`. */
export const reset = (feed: Feed, height: number): void => {
  Object.assign(feed, { segments: [], generation: feed.generation + 1, cursor: height + 1, horizon: height })
  Watch.notify(feed.changes)
}

/** Throws away what is buffered or in flight, and has the sync fiber wait for the next reset. */
export const pause = (feed: Feed): void => reset(feed, Number.POSITIVE_INFINITY)

/** Whether the sync fiber waits for a reset. */
export const isPaused = (feed: Feed): boolean => feed.cursor === Number.POSITIVE_INFINITY

const hasRoom = ({ segments }: Feed): boolean =>
  segments.length < MAX_SEGMENTS && segments.slice(1).reduce((sum, segment) => sum + segment.bytes, 0) < MAX_BYTES

const isPlain = (segment: Segment): boolean => segment.anchors.length === 0 && !segment.crosschecked

/** Adds a segment once there is room. Waiting segments of deep history are joined, to share one checkpoint. One from before the last reset is dropped. */
export const push = (feed: Feed, generation: number, segment: Segment): Effect.Effect<void> =>
  Effect.map(
    Watch.until([feed.changes], () => hasRoom(feed)),
    () => {
      if (generation !== feed.generation) return
      const waiting = feed.segments.length > 1 ? feed.segments.at(-1) : undefined
      if (waiting && isPlain(waiting) && isPlain(segment) && waiting.asked === segment.asked) {
        const [logs, bytes] = [waiting.logs.concat(segment.logs), waiting.bytes + segment.bytes]
        feed.segments[feed.segments.length - 1] = { ...waiting, to: segment.to, logs, bytes }
      } else feed.segments.push(segment)
      feed.cursor = segment.to + 1
      Watch.notify(feed.changes)
    },
  )

/** Drops the segments that lie wholly at or below a height. */
export const release = (feed: Feed, height: number): void => {
  feed.segments = feed.segments.filter((segment) => segment.to > height)
  Watch.notify(feed.changes)
}
