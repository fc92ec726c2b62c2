/** `chainwarden replay`, with its progress on stderr: a bar on a terminal, and a plain line now and then elsewhere. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { progressOf } from "../../internal/listener/status.js"
import { counted, grouped } from "../../internal/shared/words.js"
import type { Status } from "../../Listener.js"
import * as Replayer from "../../Replayer.js"
import { finite, judge } from "../error.js"
import type { Running } from "../run/job.js"
import { GIVE_UP_MILLIS } from "../setup.js"
import { say } from "../terminal.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body } from "../usage/spec.js"
import { read } from "./tail.js"

const LINE_EVERY_MILLIS = 5000
const BAR_CELLS = 24

const timeLeft = (remaining: Duration.Duration | undefined): string => {
  if (remaining === undefined) return "time left unknown"
  const seconds = Math.ceil(Duration.toSeconds(remaining))
  if (seconds < 120) return `${seconds} s left`
  return seconds < 7200 ? `${Math.round(seconds / 60)} min left` : `${(seconds / 3600).toFixed(1)} h left`
}

/** Progress in words. */
const describe = (progress: Replayer.Progress): string =>
  [
    `${Math.floor(progress.fraction * 100)}%`,
    `block ${grouped(progress.height < 0n ? 0n : progress.height)} of ${grouped(progress.toBlock)}`,
    `${grouped(progress.eventsPerSecond)} events/s`,
    timeLeft(progress.remaining),
  ].join(" · ")

/** Progress as a bar that fits a terminal's width. */
export const bar = (progress: Replayer.Progress, columns: number): string => {
  const words = describe(progress)
  const cells = Math.max(0, Math.min(BAR_CELLS, columns - words.length - 2))
  const full = Math.round(progress.fraction * cells)
  return `${"█".repeat(full)}${"░".repeat(cells - full)} ${words}`.slice(0, columns - 1)
}

/** Shows progress until it ends. A bar would be torn by events on the same terminal, so it needs them elsewhere. */
const show = (progress: Stream.Stream<Replayer.Progress>, eventsOnTerminal: boolean): Effect.Effect<void> =>
  Effect.gen(function* () {
    const { stderr } = process
    if (stderr.isTTY && !eventsOnTerminal) {
      const draw = (text: string): Effect.Effect<void> => Effect.sync(() => void stderr.write(`\r\u001b[2K${text}`))
      return yield* Effect.ensuring(
        Stream.runForEach(progress, (now) => draw(bar(now, stderr.columns || 80))),
        draw(""),
      )
    }
    let last = yield* Clock.currentTimeMillis
    yield* Stream.runForEach(progress, (now) =>
      Effect.map(Clock.currentTimeMillis, (at) => {
        if (at - last < LINE_EVERY_MILLIS) return
        last = at
        say(describe(now))
      }),
    )
  })

/** What a replay came to. */
const summary = ({ delivered, undecodable, resumedAt = 0n, toBlock = 0n }: Status, millis: number): string => {
  if (resumedAt >= toBlock) return `Nothing to do: the checkpoint is at block ${grouped(resumedAt)}.`
  const undecoded = undecodable === 0 ? "" : `, ${grouped(undecodable)} of them undecodable,`
  const blocks = `blocks ${grouped(resumedAt + 1n)} to ${grouped(toBlock)}`
  return `Wrote ${counted(delivered, "event")}${undecoded} from ${blocks} in ${(millis / 1000).toFixed(1)} s.`
}

/** Reads a range, with progress and a summary on stderr. */
export const replay: Body<typeof Catalog.replay> = (flags) =>
  Effect.suspend(() => {
    const { fromBlock = Replayer.defaults.fromBlock, toBlock = Replayer.defaults.toBlock } = flags
    const { chunkSize, chunkSleep, giveUpAfter = GIVE_UP_MILLIS } = flags
    const watch = ({ handle, outcome }: Running) =>
      Effect.gen(function* () {
        const startedAt = yield* Clock.currentTimeMillis
        const progress = show(progressOf(handle), flags.out === undefined && process.stdout.isTTY)
        const status = yield* Effect.scoped(Effect.zipRight(Effect.forkScoped(progress), handle.await))
        say(summary(status, (yield* Clock.currentTimeMillis) - startedAt))
        yield* judge([yield* outcome])
      })
    return read("replayer", flags, { fromBlock, toBlock, chunkSize, chunkSleep, giveUpAfter }, watch)
  }).pipe(finite)
