/** The signals of the program under test, each with its task. */
import { Signal, Task } from "chainwarden"
import { Effect, Layer, Schedule } from "effect"
import { abi, sources } from "./contracts.js"
import { subjectOf } from "./jobJudge.js"

export const signalOf = (plan, world, life) => {
  const jobs = world.jobJudges.get(plan.name)
  const work = (action) => (payload, job) => {
    const block = world.history.blocks.get(payload.blockHash ?? payload.hash)
    const subject = plan.every ? payload.hash : subjectOf(plan, world.judge.logOf(payload))
    return life.attempt(
      plan,
      Effect.sync(() => jobs[action](subject, job, block)),
    )
  }
  const task = Task.make({
    name: plan.name,
    ...(plan.keyedBy === "transaction" && { key: (event) => event.transactionHash }),
    concurrency: plan.concurrency,
    interruptOnRetract: plan.interruptOnRetract,
    retractDelay: plan.retractDelay,
    lease: "15 seconds",
    pollInterval: "5 seconds",
    maxCrashes: 1000,
    retry: Schedule.spaced("700 millis"),
    handler: work("ran"),
    onRetract: work("undone"),
  })
  const common = {
    name: plan.name,
    fromBlock: 1,
    finalityMargin: plan.margin,
    backoff: { max: "2 seconds" },
    gate: () => Effect.as(life.attempt({ failures: plan.failures }, Effect.void), true),
    tasks: [task],
  } as const
  const signal = plan.every
    ? Signal.blocks({ ...common, every: plan.every })
    : Signal.events({
        ...common,
        abi,
        ...sources[plan.source].options,
        eager: plan.eager,
        crosscheck: plan.crosscheck && { batchBlocks: 4 },
      })
  return Layer.merge(Task.layer(task), signal)
}
