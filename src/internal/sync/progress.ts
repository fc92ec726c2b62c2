/** How far a finite sync has come. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Handle } from "./engine.js"
import type { Status } from "./report.js"

/** A replay's progress. */
export interface Progress {
  readonly fromBlock: bigint
  readonly toBlock: bigint
  /** The last block that is done. */
  readonly height: bigint
  /** The share of the blocks that is done, from 0 to 1. */
  readonly fraction: number
  /** Events handled in this run. */
  readonly delivered: number
  /** Over the last ten seconds. */
  readonly eventsPerSecond: number
  /** At the pace of the last ten seconds. Undefined while no block is being finished. */
  readonly remaining: Duration.Duration | undefined
}

/** A status, and when it was taken. */
export interface Sample {
  readonly status: Status
  readonly at: number
}

const EVERY_MILLIS = 200
const WINDOW = 10_000 / EVERY_MILLIS

/** The progress between two samples. Pure. */
const between = (earlier: Sample, { status, at }: Sample): Progress => {
  const { fromBlock = 0n, toBlock = 0n, height = 0n, delivered } = status
  const seconds = (at - earlier.at) / 1000
  const [left, blocks] = [Math.max(0, Number(toBlock - height)), Number(height - (earlier.status.height ?? height))]
  return {
    fromBlock,
    toBlock,
    height,
    fraction: Math.max(0, 1 - left / Math.max(1, Number(toBlock - fromBlock + 1n))),
    delivered,
    eventsPerSecond: seconds > 0 ? (delivered - earlier.status.delivered) / seconds : 0,
    remaining: left === 0 || blocks > 0 ? Duration.seconds(left && (left * seconds) / blocks) : undefined,
  }
}

/** Reports from when the range is known until the sync ends. */
export const progressOf = (handle: Handle): Stream.Stream<Progress> => {
  const sample = Effect.all({ status: handle.status, at: Clock.currentTimeMillis })
  return Stream.tick(EVERY_MILLIS).pipe(
    Stream.interruptWhen(Effect.exit(handle.await)),
    Stream.concat(Stream.void),
    Stream.mapEffect(() => sample),
    Stream.filter(({ status }) => status.height !== undefined),
    Stream.mapAccum([] as ReadonlyArray<Sample>, (recent, next) => [
      [...recent, next].slice(-WINDOW),
      between(recent[0] ?? next, next),
    ]),
  )
}
