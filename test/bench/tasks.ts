/** No-op jobs a second on SQLite, against BullMQ on a local Redis, and with a large backlog against none. */
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { Queue, Worker } from "bullmq"
import { Store, Supervision, Task } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect, Layer, ManagedRuntime } from "effect"
import { hasRedis, startRedis } from "../support/redis.js"

const range = (count: number, from = 0) => Array.from({ length: count }, (_, at) => from + at)
const median = (values: ReadonlyArray<number>) => [...values].sort((a, b) => a - b)[values.length >> 1]!
const perSecond = (rate: number) => `${Math.round(rate).toLocaleString("en")}/s`

/** Jobs a second that BullMQ takes from a filled queue. */
export const bullmqRate = async (connection: { host: string; port: number }, jobs: number, concurrency: number) => {
  const queue = new Queue("bench", { connection })
  await queue.addBulk(range(jobs).map((n) => ({ name: "noop", data: { n } })))
  const worker = new Worker("bench", async () => {}, { connection, concurrency, autorun: false })
  await worker.waitUntilReady()
  const started = performance.now()
  await new Promise<void>((resolve, reject) => {
    let completed = 0
    worker.on("completed", () => ++completed === jobs && resolve())
    worker.run().catch(reject)
  })
  const rate = jobs / ((performance.now() - started) / 1000)
  await worker.close()
  await queue.obliterate({ force: true })
  await queue.close()
  return rate
}

let serial = 0
const key = () => String(serial++).padStart(12, "0")

/** Adds jobs to the queue "bench". */
export const fill = (jobs: number, more: (at: number) => Partial<Store.Enqueue> = () => ({})) =>
  Effect.gen(function* () {
    const store = yield* Store.Store
    for (let from = 0; from < jobs; from += 20_000) {
      yield* store.jobs.apply(
        range(Math.min(20_000, jobs - from), from).map((n) => ({
          _tag: "Enqueue",
          queue: "bench",
          key: key(),
          payload: `{"n":${n}}`,
          ...more(n),
        })),
      )
    }
  })

/** Jobs a second that a task takes from a filled queue, up to the last one being stored as done. */
export const taskRate = (jobs: number, concurrency: number) =>
  Effect.gen(function* () {
    yield* fill(jobs)
    const enough = yield* Effect.makeLatch()
    let handled = 0
    const handler = () => Effect.sync(() => ++handled === jobs && enough.unsafeOpen())
    const workers = Task.layer(Task.make({ name: "bench", concurrency, handler }))
    const started = performance.now()
    yield* Effect.provide(enough.await, Layer.provide(workers, Supervision.layer()))
    return handled / ((performance.now() - started) / 1000)
  })

const backlogs: Record<string, (at: number) => Partial<Store.Enqueue>> = {
  due: () => ({}),
  delayed: () => ({ delay: 86_400_000 }),
  "held behind a group": (at) => ({ group: "stuck", delay: at === 0 ? 86_400_000 : 0 }),
}

/** Prints the median ratio of two rates, which are measured in turns. */
export const compare = async (
  label: string,
  ours: () => Promise<number>,
  theirs: () => Promise<number>,
  least: number,
  rounds: number,
) => {
  const pairs: Array<[number, number]> = []
  for (const _ of range(rounds)) pairs.push([await ours(), await theirs()])
  const rates = [0, 1].map((side) => perSecond(median(pairs.map((pair) => pair[side]!))))
  const ratio = median(pairs.map(([a, b]) => a / b))
  console.log(`${label}: ${ratio.toFixed(2)} x (${rates.join(" against ")}; the aim is ${least} x or more)`)
}

/** Prints the ratios. Each is the median of rounds in which its two sides take turns. */
export const benchTasks = async ({ jobs = 20_000, backlog = 1_000_000, rounds = 5 } = {}): Promise<void> => {
  const folder = mkdtempSync(join(tmpdir(), "chainwarden-bench-"))
  const open = (name: string) => ManagedRuntime.make(SqliteStore.layer({ filename: join(folder, `${name}.db`) }))
  const plain = open("plain")
  const redis = hasRedis() ? await startRedis() : undefined
  try {
    await plain.runPromise(taskRate(jobs, 10))
    if (redis === undefined) console.log("Tasks against BullMQ: left out, since redis-server is not installed")
    else {
      for (const concurrency of [1, 10, 100]) {
        await compare(
          `Tasks on SQLite against BullMQ, concurrency ${concurrency}`,
          () => plain.runPromise(taskRate(jobs, concurrency)),
          () => bullmqRate({ host: redis.host, port: redis.port }, jobs, concurrency),
          1,
          rounds,
        )
      }
    }
    for (const [name, more] of Object.entries(backlogs)) {
      const loaded = open(name)
      await loaded.runPromise(fill(backlog, more))
      await compare(
        `Tasks with ${backlog.toLocaleString("en")} more jobs ${name}, against none`,
        () => loaded.runPromise(taskRate(jobs, 10)),
        () => plain.runPromise(taskRate(jobs, 10)),
        0.8,
        rounds,
      ).finally(loaded.dispose)
    }
  } finally {
    await Promise.all([plain.dispose(), redis?.stop()])
    rmSync(folder, { recursive: true })
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) await benchTasks()
