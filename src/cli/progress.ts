/** A replay's progress on stderr: a bar on a terminal, and a plain line now and then elsewhere. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Progress, Status } from "../internal/listener/status.js"
import { counted, grouped } from "../internal/shared/words.js"
import { say } from "./terminal.js"

const LINE_EVERY_MILLIS = 5000
const BAR_CELLS = 24

const timeLeft = (remaining: Duration.Duration | undefined): string => {
  if (remaining === undefined) return "time left unknown"
  const seconds = Math.ceil(Duration.toSeconds(remaining))
  if (seconds < 120) return `${seconds} s left`
  return seconds < 7200 ? `${Math.round(seconds / 60)} min left` : `${(seconds / 3600).toFixed(1)} h left`
}

/** Progress in words. */
export const describe = (progress: Progress): string =>
  [
    `${Math.floor(progress.fraction * 100)}%`,
    `block ${grouped(progress.height < 0n ? 0n : progress.height)} of ${grouped(progress.toBlock)}`,
    `${grouped(progress.eventsPerSecond)} events/s`,
    timeLeft(progress.remaining),
  ].join(" · ")

/** Progress as a bar that fits a terminal's width. */
export const bar = (progress: Progress, columns: number): string => {
  const words = describe(progress)
  const cells = Math.max(0, Math.min(BAR_CELLS, columns - words.length - 2))
  const full = Math.round(progress.fraction * cells)
  return `${"█".repeat(full)}${"░".repeat(cells - full)} ${words}`.slice(0, columns - 1)
}

/** Shows progress until it ends. A bar would be torn by events on the same terminal, so it needs them elsewhere. */
export const show = (progress: Stream.Stream<Progress>, eventsOnTerminal: boolean): Effect.Effect<void> =>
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
export const summary = ({ delivered, undecodable, resumedAt = 0n, toBlock = 0n }: Status, millis: number): string => {
  if (resumedAt >= toBlock) return `Nothing to do: the checkpoint is at block ${grouped(resumedAt)}.`
  const undecoded = undecodable === 0 ? "" : `, ${grouped(undecodable)} of them undecodable,`
  const blocks = `blocks ${grouped(resumedAt + 1n)} to ${grouped(toBlock)}`
  return `Wrote ${counted(delivered, "event")}${undecoded} from ${blocks} in ${(millis / 1000).toFixed(1)} s.`
}
