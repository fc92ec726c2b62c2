import { expect, it } from "@effect/vitest"
import { MemoryStore, Signal, Store, Task } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import { Effect } from "effect"
import * as Jobs from "../../src/internal/sinks/jobs.js"
import { loggedTo } from "../backends/support.js"
import { pass, start, until } from "../task/support.js"
import { abi, address, ask, boot } from "./support.js"

const warnings = (lines: Array<string>) => lines.filter((line) => line.includes("No worker"))

const cases: Array<[string, object, boolean, number]> = [
  ["warns once of a task without workers", {}, false, 1],
  ["waits for a task's delay", { delay: "1 hour" }, false, 0],
  ["is silent while workers keep up", {}, true, 0],
  ["or forget what they have done", { keepDone: 0 }, true, 0],
  ["or are busy", { handler: () => Effect.never, shutdown: 0 }, true, 0],
  ["or wait to retry", { handler: () => Effect.fail("no") }, true, 0],
]

it.scoped.each(cases)("%s", ([, options, hasWorkers, expected]) => {
  const lines: Array<string> = []
  return Effect.gen(function* () {
    const task = Task.make({ name: "t", handler: (_: string) => Effect.void, ...options })
    const fanOut = yield* Jobs.check({ tasks: [task] })
    yield* Jobs.warnOfUnclaimed(fanOut)
    if (hasWorkers) yield* start(task)
    for (const id of ["a", "b", "c"]) {
      yield* (yield* Store.Store).jobs.apply(yield* Jobs.jobsFor(fanOut, id, id))
      yield* pass(12_000)
    }
    expect(warnings(lines)).toHaveLength(expected)
  }).pipe(Effect.provide(MemoryStore.layer), loggedTo(lines))
})

it.scoped("signals of events and of blocks name the task and the fix", () => {
  const lines: Array<string> = []
  return Effect.gen(function* () {
    const chain = yield* TestChain.make()
    const task = (name: string) => Task.make({ name, handler: (_: unknown) => Effect.void })
    yield* ask(chain, 1)
    yield* boot(chain, [
      Signal.events({ name: "events", address, abi, fromBlock: 0, tasks: [task("one")] }),
      Signal.blocks({ name: "blocks", tasks: [task("other")] }),
    ])
    yield* until(Effect.map(pass(1000), () => warnings(lines).length === 2))
    for (const name of ["one", "other"]) expect(lines.join("\n")).toMatch(new RegExp(`task ..${name}.*Task\\.layer`))
  }).pipe(Effect.provide(MemoryStore.layer), loggedTo(lines))
})
