/** `chainwarden tasks list|retry|purge` */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { quote } from "../../internal/shared/options.js"
import { advice, counted } from "../../internal/shared/words.js"
import * as Task from "../../Task.js"
import { badInput, CliError } from "../error.js"
import { print, printJson } from "../output/stdout.js"
import { queueTable, readQueues } from "../report.js"
import { onStore } from "../store.js"
import { say } from "../terminal.js"
import { oneLine } from "../text.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body } from "../usage/spec.js"

/** A queue without jobs is not stored, so an unknown name is no error. It may be a slip, though. */
const noteIfEmpty = (queue: string) =>
  Effect.map(Task.queues, (queues) => {
    const parked = queues.filter((name) => name === `listener:${queue}`)
    const hint = parked.length > 0 ? ` Did you mean ${parked[0]}?` : advice(queue, queues)
    if (!queues.includes(queue)) say(`The queue ${quote(queue)} holds no jobs.${hint}`)
  })

const inWords = (job: Task.JobStatus): string =>
  [
    oneLine(job.key),
    `  died ${new Date(job.at).toISOString()} after ${counted(job.failures, "failure")}${job.retracted ? ", while being retracted" : ""}`,
    `  ${oneLine(job.error ?? "")}`,
  ].join("\n")

/** Counts the jobs of every queue, or lists the dead letters of one. */
export const list: Body<typeof Catalog.tasksList> = ({ db, json, operands: [queue] }) =>
  Effect.gen(function* () {
    if (queue === undefined) {
      const queues = yield* readQueues
      if (queues.length === 0) return say("No queue holds a job.")
      return yield* json ? Effect.forEach(queues, printJson, { discard: true }) : print(queueTable(queues))
    }
    yield* noteIfEmpty(queue)
    const shown = Stream.tap(Task.deadLetters(queue), (job) => (json ? printJson(job) : print(inWords(job))))
    say(`${counted(yield* Stream.runCount(shown), "dead letter")}.`)
  }).pipe(onStore(db))

const onDeadLetters =
  (operation: typeof Task.retry, done: string): Body<typeof Catalog.tasksRetry> =>
  ({ db, all, operands: [queue = "", ...keys] }) =>
    all === keys.length > 0
      ? badInput("Give either the keys of dead letters or --all. chainwarden tasks list QUEUE shows the keys.")
      : Effect.gen(function* () {
          yield* noteIfEmpty(queue)
          const isDead = (job: Option.Option<Task.JobStatus>) => Option.isSome(job) && job.value.state === "dead"
          const wrong = yield* Effect.filter(keys, (key) => Effect.map(Task.get(queue, key), isDead), { negate: true })
          if (wrong.length > 0) {
            const message = `No dead letter has the key ${wrong.map(quote).join(" or ")}. Nothing was changed.`
            return yield* new CliError({ message, exitCode: 1 })
          }
          yield* print(`${done} ${counted(yield* operation(queue, all ? "all" : keys), "dead letter")}.`)
        }).pipe(onStore(db))

/** Gives dead letters a fresh set of attempts. */
export const retry: Body<typeof Catalog.tasksRetry> = onDeadLetters(Task.retry, "Requeued")

/** Deletes dead letters. */
export const purge: Body<typeof Catalog.tasksPurge> = onDeadLetters(Task.purge, "Deleted")
