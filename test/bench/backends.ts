/** Jobs a second on Redis against BullMQ, and on Postgres with three worker processes against one. */
import { type ChildProcess, fork } from "node:child_process"
import { once } from "node:events"
import { fileURLToPath } from "node:url"
import { Supervision, Task } from "chainwarden"
import * as PgStore from "chainwarden/PgStore"
import * as RedisStore from "chainwarden/RedisStore"
import { Effect, Layer, ManagedRuntime } from "effect"
import { findPostgres, postgres } from "../support/postgres.js"
import { hasRedis, startRedis } from "../support/redis.js"
import { bullmqRate, compare, fill, taskRate } from "./tasks.js"

const HANDLER_MILLIS = 20
const WARM_UP_MILLIS = 500
const self = fileURLToPath(import.meta.url)

interface Shift {
  readonly url: string
  readonly prefix: string
  readonly concurrency: number
  readonly seconds: number
}

/** Jobs a second that this process gets through, once it is under way. */
const work = ({ url, prefix, concurrency, seconds }: Shift) => {
  let handled = 0
  const handler = () => Effect.map(Effect.sleep(HANDLER_MILLIS), () => handled++)
  const services = [PgStore.layer({ url, prefix }), Supervision.layer()] as const
  return Effect.gen(function* () {
    yield* Effect.sleep(WARM_UP_MILLIS)
    const [before, started] = [handled, performance.now()]
    yield* Effect.sleep(seconds * 1000)
    return (handled - before) / ((performance.now() - started) / 1000)
  }).pipe(Effect.provide(Layer.provide(Task.layer(Task.make({ name: "bench", concurrency, handler })), services)))
}

const answerOf = (worker: ChildProcess) =>
  Effect.async<number>((resume) => {
    const ended = () => resume(Effect.dieMessage("A worker process ended."))
    worker.once("exit", ended).once("message", (rate) => {
      worker.off("exit", ended)
      resume(Effect.succeed(Number(rate)))
    })
  })

const workerProcess = Effect.acquireRelease(
  Effect.sync(() => fork(self, ["worker"], { execArgv: ["--import", "tsx"] })),
  (worker) => Effect.promise(async () => worker.kill("SIGKILL") && once(worker, "exit")),
).pipe(Effect.tap(answerOf))

const onPostgres = (seconds: number, rounds: number) =>
  Effect.gen(function* () {
    const { url } = yield* postgres({ settings: { fsync: "on" } })
    const workers = yield* Effect.replicateEffect(workerProcess, 3, { concurrency: 3 })
    let stores = 0
    const rate = (processes: number, concurrency: number) =>
      Effect.gen(function* () {
        const shift: Shift = { url, prefix: `bench${++stores}_`, concurrency, seconds }
        yield* Effect.provide(
          fill((workers.length * concurrency * (seconds + 3) * 1000) / HANDLER_MILLIS),
          PgStore.layer({ url, prefix: shift.prefix }),
        )
        const ask = (worker: ChildProcess) =>
          Effect.zipRight(
            Effect.sync(() => worker.send(shift)),
            answerOf(worker),
          )
        const rates = yield* Effect.forEach(workers.slice(0, processes), ask, { concurrency: processes })
        return rates.reduce((sum, one) => sum + one)
      }).pipe(Effect.runPromise)
    yield* Effect.promise(async () => {
      await rate(3, 10)
      for (const concurrency of [1, 10]) {
        const label = `Three worker processes on Postgres against one, ${HANDLER_MILLIS} ms handlers, concurrency ${concurrency}`
        await compare(
          label,
          () => rate(3, concurrency),
          () => rate(1, concurrency),
          2.5,
          rounds,
        )
      }
    })
  }).pipe(Effect.scoped, Effect.runPromise)

const onRedis = async (jobs: number, rounds: number) => {
  const { host, port, url, stop } = await startRedis(["--appendonly", "yes"])
  const store = ManagedRuntime.make(RedisStore.layer({ url }))
  try {
    await store.runPromise(taskRate(jobs, 10))
    for (const concurrency of [1, 10, 100]) {
      await compare(
        `Tasks on Redis against BullMQ, concurrency ${concurrency}`,
        () => store.runPromise(taskRate(jobs, concurrency)),
        () => bullmqRate({ host, port }, jobs, concurrency),
        0.8,
        rounds,
      )
    }
  } finally {
    await store.dispose().finally(stop)
  }
}

/** Prints the ratios. Each is the median of rounds in which its two sides take turns. */
export const benchBackends = async ({ jobs = 10_000, seconds = 3, rounds = 3 } = {}): Promise<void> => {
  if (hasRedis()) await onRedis(jobs, rounds)
  else console.log("Tasks on Redis: left out, since redis-server is not installed")
  if (findPostgres() !== undefined) await onPostgres(seconds, rounds)
  else console.log("Tasks on Postgres: left out, since Postgres is not installed")
}

if (process.argv[1] === self && process.argv[2] === "worker") {
  process.on("message", async (shift: Shift) => process.send?.(await Effect.runPromise(work(shift))))
  process.send?.(0)
} else if (process.argv[1] === self) await benchBackends()
