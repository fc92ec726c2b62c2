import { describe, expect, it } from "@effect/vitest"
import { Task } from "chainwarden"
import * as Signal from "chainwarden/Signal"
import { Deferred, Effect, Option, Schedule } from "effect"
import { abi, address, ask, boot, checkpointAt, dead, eventually, onChain } from "./support.js"

const source = { name: "asks", address, abi, fromBlock: 0 }

const recorder = (name: string, options = {}) => {
  const log: Array<string> = []
  const task = Task.make({
    name,
    handler: (event: any) => Effect.sync(() => log.push(`+${event.args.n}`)),
    onRetract: (event: any) => Effect.sync(() => log.push(`-${event.args.n}`)),
    ...options,
  })
  return { log, task }
}

describe("an event signal", () => {
  it.live("feeds each task what the gate admits, and tasks fail independently", () =>
    onChain(function* (chain) {
      const good = recorder("good")
      const failing = Task.make({ name: "failing", retry: Schedule.stop, handler: () => Effect.fail("no") })
      const unnamed = recorder("unnamed", { key: (event: any) => event.args.missing.field })
      const tasks = [unnamed.task, failing, good.task]
      yield* ask(chain, 1, 2, 3)
      yield* boot(chain, [
        ...tasks.map(Task.layer),
        Signal.events({ ...source, tasks, gate: (event) => event.args.n !== 2n }),
      ])
      yield* eventually(() => void expect(good.log).toEqual(["+1", "+3"]))
      yield* eventually(() => Effect.map(dead(failing), (letters) => expect(letters).toHaveLength(2)))
      const letters = yield* dead(unnamed.task)
      expect(letters.map((one: any) => one.payload.args.n)).toEqual([1n, 3n])
      expect(letters[0].error).toContain("cannot be named")
    }),
  )

  it.live("holds its checkpoint while the gate fails or gives no verdict, and then loses nothing", () =>
    onChain(function* (chain) {
      const { log, task } = recorder("t")
      const verdicts: Array<any> = [true, Effect.fail("down"), undefined, Promise.resolve(false), Effect.succeed(true)]
      yield* ask(chain, 1, 2)
      const gate = () => verdicts.shift()
      yield* boot(chain, [Task.layer(task), Signal.events({ ...source, tasks: [task], gate, backoff: { min: 1 } })])
      yield* eventually(() => void expect(log).toEqual(["+1", "+2"]))
      expect(verdicts).toEqual([])
    }),
  )

  it.live("cancels pending jobs, interrupts running ones and undoes finished ones after a reorg", () =>
    onChain(function* (chain) {
      const [finished, pending] = [recorder("finished"), recorder("pending", { delay: "1 hour" })]
      const [started, interrupted] = [yield* Deferred.make(), yield* Deferred.make()]
      const running = Task.make({
        name: "running",
        handler: () =>
          Effect.onInterrupt(Effect.zipRight(Deferred.succeed(started, 1), Effect.never), () =>
            Deferred.succeed(interrupted, 1),
          ),
      })
      const tasks = [finished.task, pending.task, running]
      yield* ask(chain, 1)
      yield* boot(chain, [...tasks.map(Task.layer), Signal.events({ ...source, tasks })])
      yield* started
      yield* eventually(() => void expect(finished.log).toEqual(["+1"]))
      expect((yield* Task.counts(pending.task)).waiting).toBe(1)
      yield* chain.reorg(1)
      yield* interrupted
      yield* eventually(() => Effect.map(Task.queues, (queues) => expect(queues).toEqual([])))
      expect([finished.log, pending.log]).toEqual([["+1", "-1"], []])
    }),
  )

  it.live("with a custom key, neither loses nor repeats a transaction that is mined again", () =>
    onChain(function* (chain) {
      const key = (event: any) => event.transactionHash
      const [done, waiting] = [recorder("done", { key, retractDelay: "1 hour" }), recorder("waiting", { key })]
      yield* ask(chain, 1)
      yield* boot(chain, [Task.layer(done.task), Signal.events({ ...source, tasks: [done.task, waiting.task] })])
      yield* eventually(() => void expect(done.log).toEqual(["+1"]))
      yield* chain.reorg(1, { keepTransactions: true })
      yield* checkpointAt("asks", 2)
      yield* boot(chain, [Task.layer(waiting.task)])
      const [event] = yield* chain.logs
      for (const { task, log } of [done, waiting]) {
        const expected = { state: "done", retracted: false, payload: { id: event.id } }
        yield* eventually(() =>
          Effect.map(Task.get(task, key(event)), (job) => expect(Option.getOrNull(job)).toMatchObject(expected)),
        )
        expect(log).toEqual(["+1"])
      }
    }),
  )

  it.live("gives a job for a log that only a cross-check finds", () =>
    onChain(function* (chain) {
      const { log, task } = recorder("t")
      const node = yield* chain.node()
      yield* node.intercept((call: any, next: any) =>
        Effect.map(next(), (reply: any) =>
          call.method === "eth_getLogs" ? { result: reply.result.slice(0, 1) } : reply,
        ),
      )
      yield* ask(chain, 1, 2)
      const missed: Array<bigint> = []
      const onMissingLog = (event: any) => Effect.sync(() => missed.push(event.args.n))
      const crosscheck = { pollInterval: 10, onMissingLog }
      yield* boot(chain, [Task.layer(task), Signal.events({ ...source, fromBlock: 1, tasks: [task], crosscheck })])
      yield* checkpointAt("asks", 1)
      yield* node.intercept(undefined)
      yield* chain.mine()
      yield* eventually(() => void expect([log, missed]).toEqual([["+1", "+2"], [2n]]))
    }),
  )

  const { task } = recorder("t")
  it.live.each([
    [{ tasks: [] }, "tasks"],
    [{ tasks: [Task.layer(task)] }, "tasks"],
    [{ tasks: [task, task] }, "tasks"],
    [{ tasks: [task], gate: true }, "gate"],
    [{ tasks: [recorder("t", { concurrency: 0 }).task] }, "concurrency"],
    [{ tasks: [task], address: "0x12" }, "address"],
  ])("refuses bad options at the start (%#)", ([options, option]: any) =>
    onChain(function* (chain) {
      const error = yield* Effect.flip(boot(chain, [Signal.events({ ...source, ...options })]))
      expect(error).toMatchObject({ _tag: "OptionError", option })
    }),
  )
})

describe("Signal.verified", () => {
  const outcome = (spoil: (chain: any) => Effect.Effect<unknown>, expected: object) =>
    onChain(function* (chain) {
      const middleware = Task.use({ before: () => Effect.succeed("earlier") }).use(Signal.verified)
      const results: Array<unknown> = []
      const task = Task.make({
        name: "t",
        middleware,
        retry: Schedule.stop,
        handler: (_: any, job) => Effect.sync(() => results.push({ value: job.value })),
        onFailure: (error) => Effect.sync(() => results.push(error)),
      })
      yield* ask(chain, 1)
      yield* Task.enqueue(task, (yield* chain.logs)[0])
      yield* spoil(chain)
      yield* boot(chain, [Task.layer(task)])
      yield* eventually(() => void expect(results).toMatchObject([expected]))
    })
  const receipts = (edit: (receipt: any) => unknown) => (chain: any) =>
    Effect.flatMap(chain.node(), (node: any) =>
      node.intercept((call: any, next: any) =>
        Effect.map(next(), (reply: any) =>
          call.method === "eth_getTransactionReceipt" ? { result: edit(reply.result) } : reply,
        ),
      ),
    ) as Effect.Effect<unknown>

  it.live("passes a sound event, and the value before it", () => outcome(() => Effect.void, { value: "earlier" }))
  it.live("waits for a node that lacks the receipt at first", () => {
    let asked = 0
    return outcome(
      receipts((receipt) => (asked++ < 2 ? null : receipt)),
      { value: "earlier" },
    )
  })
  it.live("passes a receipt from before there was a status", () =>
    outcome(
      receipts(({ status: _, ...receipt }) => receipt),
      { value: "earlier" },
    ),
  )
  it.live("fails a transaction that reverted", () =>
    outcome(
      receipts((receipt) => ({ ...receipt, status: "0x0" })),
      { _tag: "UnverifiedError", reason: "reverted" },
    ),
  )
  it.live("fails an event whose transaction is now in another block", () =>
    outcome((chain) => chain.reorg(1, { keepTransactions: true }), { reason: "orphaned" }),
  )
})
