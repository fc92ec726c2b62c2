/** What a listener, replayer or cross-checker says about itself, and how far one with a last block has come. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import * as Chain from "../chain/forkChoice.js"
import { big } from "../chain/header.js"
import type { Failure } from "../pipeline/error.js"
import type { Counts } from "../pipeline/meters.js"
import type { Pipeline } from "../pipeline/start.js"
import type { Kind } from "./options.js"

/** A listener, replayer or cross-checker at a glance. Heights are undefined until its checkpoint is loaded. */
export interface Status extends Counts {
  readonly _tag: "Listener"
  readonly kind: Kind
  readonly name: string
  readonly chainId: number | undefined
  /** "live" is as far as its own margin allows, and "waiting" is held back by another service or a missing tag. */
  readonly state: "starting" | "syncing" | "waiting" | "live" | "finished"
  readonly fromBlock: bigint | undefined
  readonly toBlock: bigint | undefined
  /** The height at which this run began. */
  readonly resumedAt: bigint | undefined
  /** The last block that is done. */
  readonly height: bigint | undefined
  /** The last block that the coordinator allows. */
  readonly syncHeight: bigint | undefined
  readonly head: bigint | undefined
  readonly finalityMargin: number | "safe" | "finalized"
  readonly waitsFor: ReadonlyArray<string>
  /** How many addresses a factory or the handler has added. */
  readonly followed: number
}

/** The status now. */
export const statusOf = (kind: Kind, pipeline: Pipeline): Status => {
  const [{ opened, activity }, { coordination }] = [pipeline.state, pipeline]
  const [height, guide] = [opened?.snapshot.height(), pipeline.registration.guide()]
  const head = Chain.height(pipeline.chain.tracker.view())
  const state = (): Status["state"] => {
    if (activity === "finished") return "finished"
    if (height === undefined) return "starting"
    if (guide !== undefined && height < guide.syncHeight - 1) return "syncing"
    return guide === undefined || guide.syncHeight < guide.rootChainHeight - 1 ? "waiting" : "live"
  }
  return {
    _tag: "Listener",
    kind,
    name: pipeline.name,
    chainId: opened?.chainId,
    state: state(),
    fromBlock: big(opened?.start),
    toBlock: big(opened?.end),
    resumedAt: big(opened?.resumedAt),
    height: big(height),
    syncHeight: big(guide?.syncHeight),
    head: head < 0 ? undefined : BigInt(head),
    finalityMargin: coordination.margin,
    waitsFor: coordination.waitsFor.map((one) => one.name),
    followed: opened?.snapshot.followed.size ?? 0,
    ...pipeline.meters.counts,
  }
}

/** One that is running. */
export interface Handle {
  readonly status: Effect.Effect<Status>
  /** Completes when the last block is done. */
  readonly await: Effect.Effect<Status, Failure>
}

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
interface Sample {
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

/** Reports from when the range is known until its end. */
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
