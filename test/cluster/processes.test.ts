import { expect, it } from "@effect/vitest"
import { Duration, Effect, Schedule } from "effect"
import { deploy } from "../../examples/cluster/deployment.js"
import { describeWith } from "../support/servers.js"

/** Pauses the owner at the worst moment: inside a transaction that has locked rows which its heir needs. */
const pauseInTransaction = (sql, replica) =>
  Effect.gen(function* () {
    const locked = sql`SELECT 1 FROM pg_locks WHERE relation = 'balance'::regclass AND mode = 'RowExclusiveLock'`
    yield* Effect.repeat(locked, { until: (rows) => rows.length > 0, schedule: Schedule.spaced(1) })
    yield* replica.signal("SIGSTOP")
    yield* Effect.sleep("50 millis")
    if ((yield* locked).length > 0) return true
    yield* replica.signal("SIGCONT")
    return false
  }).pipe(Effect.repeat({ until: (caught) => caught }))

describeWith("postgres", "three processes", () => {
  it.scopedLive(
    "store every canonical event once through kill -9, a reorg, a long pause and a restart of Postgres",
    () =>
      Effect.gen(function* () {
        const { node, server, sql, replicas, nextWriter, finish } = yield* deploy
        const seconds = (effect) =>
          Effect.map(Effect.timed(effect), ([took, value]) => [Duration.toSeconds(took), value])
        for (let stored = 0; stored < 5; stored++) yield* nextWriter()

        const first = yield* nextWriter()
        const before = yield* sql`SELECT event FROM payments`
        yield* first.signal("SIGKILL")
        const lastStored = Number(
          (yield* node.rpc("eth_getBlockByHash", [before.at(-1).event.slice(0, 66), false])).number,
        )
        const reorg = Effect.flatMap(node.rpc("eth_blockNumber"), (head) =>
          node.rpc("anvil_reorg", [Number(head) - lastStored + 3, []]),
        )
        const [afterKill, second] = yield* seconds(Effect.zipRight(reorg, nextWriter(first)))

        yield* pauseInTransaction(sql, second)
        const [afterPause, third] = yield* seconds(nextWriter(second))
        expect(new Set([first, second, third]).size).toBe(3)
        const heard = second.lines.length
        yield* second.signal("SIGCONT")
        yield* Effect.repeat(Effect.sleep("100 millis"), {
          until: () => second.lines.slice(heard).some((line) => /payments\\" has stopped/.test(line)),
        })
        yield* nextWriter()

        yield* server.stop
        yield* Effect.repeat(Effect.sleep("100 millis"), {
          until: () => [second, third].every(({ lines }) => /unhealthy/.test(lines.slice(-40).join())),
        })
        yield* server.start
        const [afterRestart] = yield* seconds(nextWriter())

        const { onChain, payments, receipts, imbalance } = yield* finish
        const figures = { afterKill, afterPause, afterRestart }
        console.log(
          `${onChain.length} events; seconds without delivery:`,
          Object.entries(figures)
            .map(([what, took]) => `${what} ${took.toFixed(1)}`)
            .join(", "),
        )
        expect(before.filter(({ event }) => !onChain.includes(event)).length).toBeGreaterThan(0)
        expect(onChain.length).toBeGreaterThan(30)
        expect(payments).toEqual(onChain)
        expect(receipts).toEqual(onChain)
        expect(imbalance).toBe(0n)
        expect(replicas.filter((one) => one.isRunning())).toEqual(replicas.filter((one) => one !== first))
        expect(Math.max(afterKill, afterPause)).toBeLessThan(15)
      }),
    300_000,
  )
})
