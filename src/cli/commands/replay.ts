/** `chainwarden replay` */
import type { FileSystem } from "@effect/platform/FileSystem"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Handle } from "../../internal/listener/status.js"
import { progressOf } from "../../internal/listener/status.js"
import * as Replayer from "../../Replayer.js"
import { judge } from "../audit.js"
import { finite } from "../error.js"
import * as Progress from "../progress.js"
import { read } from "../reading.js"
import { GIVE_UP_MILLIS } from "../source.js"
import { say } from "../terminal.js"
import type * as Catalog from "../usage/catalog.js"
import type { Input } from "../usage/spec.js"

/** Reads a range, with progress and a summary on stderr. */
export const replay = (flags: Input<typeof Catalog.replay>): Effect.Effect<void, unknown, FileSystem> =>
  Effect.suspend(() => {
    const { fromBlock = Replayer.defaults.fromBlock, toBlock = Replayer.defaults.toBlock } = flags
    const { chunkSize, chunkSleep, giveUpAfter = GIVE_UP_MILLIS } = flags
    const unanswered = new Set<string>()
    const watch = (handle: Handle) =>
      Effect.gen(function* () {
        const startedAt = yield* Clock.currentTimeMillis
        const progress = Progress.show(progressOf(handle), flags.out === undefined && process.stdout.isTTY)
        const status = yield* Effect.scoped(Effect.zipRight(Effect.forkScoped(progress), handle.await))
        say(Progress.summary(status, (yield* Clock.currentTimeMillis) - startedAt))
        yield* judge([{ omissions: {}, unanswered: [...unanswered] }])
      })
    return read(flags, {
      kind: "replayer",
      range: { fromBlock, toBlock, chunkSize, chunkSleep, giveUpAfter },
      onOmission: (endpoint, omitted) => Effect.sync(() => omitted ?? unanswered.add(endpoint)),
      watch,
    })
  }).pipe(finite)
