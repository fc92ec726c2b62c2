/** The buffer between the fetcher and the processor, bounded by bytes. It outlives a restart of either. */
import * as Effect from "effect/Effect"
import type { Segment } from "../chain/fetch/plan.js"
import * as Watch from "../shared/watch.js"

/** Segments that follow each other without a gap. */
export interface Buffer {
  readonly changes: Watch.Watch
  segments: Array<Segment>
  /** Goes up with each reset, which makes the fetcher start over. It is 0 until the checkpoint is known. */
  generation: number
  /** The next block to fetch. */
  cursor: number
  /** The highest block that is buffered or being fetched. A reorg above it changes nothing here. */
  horizon: number
}

const MAX_BYTES = 1_500_000
const MAX_SEGMENTS = 64

/** A buffer that has not been told where to start. */
export const make = (): Buffer => ({ changes: Watch.make(), segments: [], generation: 0, cursor: 0, horizon: -1 })

/** Throws away what is buffered or in flight, and has the fetcher go on after `height`. */
export const reset = (buffer: Buffer, height: number): void => {
  Object.assign(buffer, { segments: [], generation: buffer.generation + 1, cursor: height + 1, horizon: height })
  Watch.notify(buffer.changes)
}

/** Throws away what is buffered or in flight, and has the fetcher wait for the next reset. */
export const pause = (buffer: Buffer): void => reset(buffer, Number.POSITIVE_INFINITY)

/** Whether the fetcher waits for a reset. */
export const isPaused = (buffer: Buffer): boolean => buffer.cursor === Number.POSITIVE_INFINITY

const hasRoom = ({ segments }: Buffer): boolean =>
  segments.length < MAX_SEGMENTS && segments.slice(1).reduce((sum, segment) => sum + segment.bytes, 0) < MAX_BYTES

const canJoin = (a: Segment, b: Segment): boolean =>
  a.followedCount === b.followedCount && [a, b].every(({ pointers, recovered }) => pointers.length === 0 && !recovered)

/**
 * Adds a segment once there is room, unless it is from before the last reset. Waiting segments of deep history are
 * joined, so that they share one commit.
 */
export const push = (buffer: Buffer, generation: number, segment: Segment): Effect.Effect<void> =>
  Effect.map(
    Watch.until([buffer.changes], () => hasRoom(buffer)),
    () => {
      if (generation !== buffer.generation) return
      const waiting = buffer.segments.length > 1 ? buffer.segments.at(-1) : undefined
      if (waiting && canJoin(waiting, segment)) {
        const [items, bytes] = [waiting.items.concat(segment.items), waiting.bytes + segment.bytes]
        buffer.segments[buffer.segments.length - 1] = { ...waiting, to: segment.to, items, bytes }
      } else buffer.segments.push(segment)
      buffer.cursor = segment.to + 1
      Watch.notify(buffer.changes)
    },
  )

/** Drops the segments that lie wholly at or below a height. */
export const release = (buffer: Buffer, height: number): void => {
  buffer.segments = buffer.segments.filter((segment) => segment.to > height)
  Watch.notify(buffer.changes)
}

/** Runs an effect for each generation, from the first on, and interrupts it when the next begins. */
export const perGeneration = <E>(
  buffer: Buffer,
  body: (generation: number) => Effect.Effect<never, E>,
): Effect.Effect<never, E> =>
  Effect.gen(function* () {
    yield* Watch.until([buffer.changes], () => buffer.generation > 0)
    while (true) {
      const { generation } = buffer
      yield* Effect.raceFirst(
        body(generation),
        Watch.until([buffer.changes], () => buffer.generation !== generation),
      )
    }
  })
