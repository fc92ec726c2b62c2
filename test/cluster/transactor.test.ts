import { expect, it } from "@effect/vitest"
import { Chain, Supervision, Task } from "chainwarden"
import * as Cluster from "chainwarden/Cluster"
import * as PgStore from "chainwarden/PgStore"
import * as Transactor from "chainwarden/Transactor"
import { Deferred, Effect, Fiber, Layer, Logger, LogLevel, Redacted } from "effect"
import { account, anvil } from "../support/anvil.js"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"
import { until } from "./support.js"

const to = "0x00000000000000000000000000000000000000aa"

describeWith("postgres", "a Transactor as a singleton", () => {
  it.scopedLive("sends each job of any process once, though its owner leaves with transactions unmined", () =>
    Effect.gen(function* () {
      const [node, { url }] = yield* Effect.all([anvil({ args: ["--no-mining"] }), postgres()], { concurrency: 2 })
      const { address, privateKey } = account()
      const sent = { a: new Set(), b: new Set() }
      const failed = yield* Deferred.make()
      const eventually = (test) => Effect.raceFirst(until(test), Deferred.await(failed))
      const payout = (by) =>
        Task.make({
          name: "payout",
          key: String,
          concurrency: 4,
          shutdown: 0,
          handler: (amount, job) =>
            Transactor.send({ to, value: BigInt(amount), key: job.key }).pipe(
              Effect.tap(() => sent[by].add(amount)),
              Effect.flatMap((handle) => handle.await),
            ),
        })
      const start = (name, amounts) =>
        Task.layer(payout(name)).pipe(
          Layer.provide(Transactor.layer({ account: Redacted.make(privateKey) })),
          Cluster.singleton("treasury"),
          Layer.merge(Layer.effectDiscard(Task.enqueueAll(payout(name), amounts))),
          Layer.provide([Cluster.layer({ name }), Chain.layer({ endpoints: [node.ws] })]),
          Layer.provide(PgStore.layer({ url })),
          Supervision.launch,
          Effect.tapError((error) => Deferred.fail(failed, error)),
          Logger.withMinimumLogLevel(LogLevel.None),
          Effect.forkScoped,
        )
      const processes = { a: yield* start("a", [1, 10]), b: yield* start("b", [100, 1000]) }
      // The singleton can move at any time: when the second process joins, or while the first is still closing.
      const owner = yield* eventually(() => ["a", "b"].find((name) => sent[name].size === 4))
      yield* Fiber.interrupt(processes[owner])
      yield* eventually(() => sent[owner === "a" ? "b" : "a"].size === 4)

      const count = (tag) => Effect.map(node.rpc("eth_getTransactionCount", [address, tag]), Number)
      yield* eventually(Effect.map(Effect.zipRight(node.rpc("evm_mine"), count("latest")), (mined) => mined >= 4))
      expect(yield* count("pending")).toBe(4)
      expect(BigInt(yield* node.rpc("eth_getBalance", [to, "latest"]))).toBe(1111n)
    }),
  )
})
