/**
 * Writes a store of this build's format for each backend, to stores/<format>/. Run it once for each new format. The
 * stores of a released format never change: they stand for what users have on disk.
 */
import { mkdirSync, writeFileSync } from "node:fs"
import { CrossChecker, RootChainCoordinator, Task, Transactor } from "chainwarden"
import { Clock, Effect, Logger, LogLevel } from "effect"
import { format } from "../../src/internal/store/sql/schema.js"
import { backends } from "./backends.js"
import { history, invoice, mempool, payment, program, until, untilJobs } from "./scenario.js"

/** A clock that starts in the past, so that the waiting job is due on every machine that opens the store. */
const past = () => {
  const [real, shift] = [Clock.make(), Date.now() - Date.UTC(2024, 0)]
  const now = () => Date.now() - shift
  return {
    [Clock.ClockTypeId]: Clock.ClockTypeId,
    unsafeCurrentTimeMillis: now,
    unsafeCurrentTimeNanos: () => real.unsafeCurrentTimeNanos(),
    currentTimeMillis: Effect.sync(now),
    currentTimeNanos: real.currentTimeNanos,
    sleep: (duration) => real.sleep(duration),
  }
}

const fill = Effect.gen(function* () {
  const chain = yield* history
  const sent = yield* mempool(chain, 2n)
  const { Payout, on } = program({ faulty: true })
  yield* Effect.gen(function* () {
    yield* Task.enqueueAll(Payout, [invoice("done"), invoice("dead")])
    yield* Transactor.send(payment)
    for (const name of ["payments", "picky"]) yield* RootChainCoordinator.awaitHeight(name, 4)
    yield* Effect.all([untilJobs("payout", { done: 1, dead: 1 }), untilJobs("tick", { done: 2 })])
    yield* until(() => sent.length > 0)
  }).pipe(Effect.provide(on(chain)))
  yield* Task.enqueueAll(Payout, [invoice("waiting"), invoice("behind")])
  const second = (yield* chain.logs).filter(({ blockNumber }) => blockNumber === 3n)
  yield* CrossChecker.saw("foreign", second)
})

const folder = new URL(`stores/${format}/`, import.meta.url)
mkdirSync(folder, { recursive: true })
for (const { file, open } of backends) {
  const text = await Effect.flatMap(open, ({ layer, dump }) => Effect.zipRight(Effect.provide(fill, layer), dump)).pipe(
    Effect.scoped,
    Effect.withClock(past()),
    Logger.withMinimumLogLevel(LogLevel.Fatal),
    Effect.runPromise,
  )
  writeFileSync(new URL(file, folder), text)
  console.log(`Wrote test/format/stores/${format}/${file}.`)
}
