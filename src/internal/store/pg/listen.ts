/** Hears of other processes' jobs by LISTEN, for as long as this process has workers. */
import type { PgClient } from "@effect/sql-pg/PgClient"
import * as Effect from "effect/Effect"
import * as RcRef from "effect/RcRef"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Jobs } from "../job.js"
import type { Opened } from "../sql/store.js"

const QUIET_MILLIS = 2500
const RETRY_MILLIS = 1000

/**
 * The client's stream stays silent when its connection dies. So a quiet channel is sent a probe, and the stream is
 * given up if that is not heard either.
 */
const listenUntilDeaf = (client: PgClient, { channel, heard, session }: Opened): Effect.Effect<void, unknown> =>
  Effect.suspend(() => {
    let silences = 0
    const hear = (payload: string) =>
      Effect.sync(() => {
        silences = 0
        heard(payload)
      })
    const probe = session.statement("SELECT pg_notify(?, 'probe')")
    const watchdog = Effect.gen(function* () {
      while (silences < 2) {
        if (silences++ === 1) yield* probe(channel)
        yield* Effect.sleep(QUIET_MILLIS)
      }
    })
    return Effect.raceFirst(Stream.runForEach(client.listen(channel), hear), watchdog)
  })

/** A store's `watch` that also hears other processes. Workers poll too, so a missed notice only delays a job. */
export const watch = (client: PgClient, opened: Opened): Effect.Effect<Jobs["watch"], never, Scope.Scope> =>
  Effect.map(
    RcRef.make({
      acquire: listenUntilDeaf(client, opened).pipe(
        Effect.catchAllCause(() => Effect.logDebug("LISTEN was lost. Workers poll until it is back.")),
        Effect.zipRight(Effect.sleep(RETRY_MILLIS)),
        Effect.forever,
        Effect.interruptible,
        Effect.forkScoped,
      ),
    }),
    (listening) => (queue, listener) =>
      Effect.zipRight(opened.service.jobs.watch(queue, listener), Effect.asVoid(RcRef.get(listening))),
  )
