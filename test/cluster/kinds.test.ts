import * as PgClient from "@effect/sql-pg/PgClient"
import { expect, it } from "@effect/vitest"
import { CrossChecker, Replayer, Supervision } from "chainwarden"
import * as Cluster from "chainwarden/Cluster"
import * as RedisStore from "chainwarden/RedisStore"
import { Effect, Fiber, Layer, Redacted } from "effect"
import { startRedis } from "../support/redis.js"
import { describeWith } from "../support/servers.js"
import { listener, payments, sharedServer, until, world } from "./support.js"

describeWith(["postgres", "redis"], "singletons on a RedisStore, with their locks in Postgres", () => {
  const shared = sharedServer()

  it.scopedLive("hands over listeners, a finished replay and a cross-checker, and repeats nothing", () =>
    Effect.gen(function* () {
      const redis = yield* Effect.acquireRelease(
        Effect.promise(() => startRedis()),
        ({ stop }) => Effect.promise(stop),
      )
      const { start, pay, chain } = yield* world(shared.server, (url) =>
        Layer.merge(RedisStore.layer({ url: redis.url }), PgClient.layer({ url: Redacted.make(url) })),
      )
      const notes = []
      const note = (name) => (event) => Effect.sync(() => notes.push(`${name}+${event.args.amount}`))
      const of = (name) => notes.filter((one) => one.startsWith(name))
      const program = Layer.mergeAll(
        Replayer.layer({ name: "replay", ...payments, toBlock: 5, handler: note("replay") }).pipe(
          Cluster.singleton("replay"),
        ),
        CrossChecker.layer({
          name: "audit",
          ...payments,
          delayBlocks: 0,
          pollInterval: "50 millis",
          onMissingLog: note("audit"),
          onRetract: () => Effect.void,
        }).pipe(Cluster.singleton("audit")),
        listener("live", notes, { waitsFor: ["replay"] }),
      )
      yield* Effect.forEach([1, 2, 3], pay)

      const a = yield* start("a", program)
      yield* until(() => notes.length >= 8)
      const b = yield* start("b", program)
      yield* b.active
      yield* Fiber.interrupt(a.fiber)
      yield* pay(4)
      yield* until(() => notes.includes("live+4") && notes.includes("audit+4"))
      yield* chain.reorg(1)
      yield* until(() => notes.includes("live-4"))

      expect(of("replay")).toEqual(["replay+1", "replay+2"])
      expect(of("audit")).toEqual(["audit+1", "audit+2", "audit+3", "audit+4"])
      expect(of("live")).toEqual(["live+1", "live+2", "live+3", "live+4", "live-4"])
      expect((yield* b.active).sort()).toEqual(["audit", "live", "replay"])
      expect(yield* b.ask(Supervision.health)).toBe("ok")
    }),
  )
})
