/** What a listener makes of its store after a failed commit, a stop or a crash. */
import { describe, expect, it } from "@effect/vitest"
import { Listener, RootChainCoordinator, Store } from "chainwarden"
import { Effect, Option } from "effect"
import { eventually, makeWorld, recorder, transfers } from "../support/world.js"

/** Changes the stored checkpoint of "a" while no listener runs. */
const edit = (store, change) =>
  Effect.flatMap(Effect.map(store.read("checkpoint:a"), Option.getOrThrow), ({ version, value }) =>
    store.commit({ name: "checkpoint:a", version, value: JSON.stringify({ ...JSON.parse(value), ...change }) }),
  )

/** A store that counts its commits and its reads of rows. */
const counting = (store, usesPrefix) => {
  const counts = { commits: 0, reads: 0 }
  const entries = (name, prefix = "") =>
    Effect.map(store.entries(name), (rows) => {
      counts.reads++
      return rows.filter(({ key }) => !usesPrefix || key.startsWith(prefix))
    })
  const commit = (commit) => Effect.tap(store.commit(commit), () => counts.commits++)
  return { counts, store: { ...store, entries, commit } }
}

describe("a commit that fails", () => {
  it.scoped.each([
    ["skip", "handler"],
    ["park", "handler"],
    ["skip", "onRetract"],
  ])("leaves no line that claims a %s after a failed %s", ([onError, failing]) =>
    Effect.gen(function* () {
      const { chain, block, launch, store, hasLogged } = yield* makeWorld()
      const { handlers, has } = recorder()
      let isBroken = false
      const fail = () => {
        isBroken = true
        return Effect.fail("no")
      }
      const error = new Store.StoreError({ reason: "corrupt", detail: "the disk is gone" })
      const commit = (commit) => Effect.suspend(() => (isBroken ? error : store.commit(commit)))
      yield* block(1)
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers, [failing]: fail, onError })
      const app = yield* launch(listener, { store: { ...store, commit } })
      if (failing === "onRetract") yield* Effect.all([has(1), chain.reorg(1), chain.mine(2)])
      expect(yield* app.failure).toBeDefined()
      expect([isBroken, hasLogged(/Skipped|Parked/)]).toEqual([true, false])
    }),
  )
})

describe("a restart", () => {
  it.scoped.each([
    ["uses", true, 100],
    ["ignores", false, 2],
  ])("prunes many empty blocks cheaply, with a store that %s the prefix", ([_, usesPrefix, mostReads]) =>
    Effect.gen(function* () {
      const world = yield* makeWorld({ finalityDepth: 100 })
      const listener = Listener.layer({ name: "a", ...transfers, ...recorder().handlers })
      const runTo = (height, store) =>
        Effect.flatMap(world.launch(listener, { store, tipDepth: 100, reorgWindow: 100 }), (app) =>
          Effect.zipRight(app.run(RootChainCoordinator.awaitHeight("a", height)), app.stop),
        )
      yield* Effect.all([world.chain.mine(80), runTo(80, world.store), world.chain.mine(110)])
      const { counts, store } = counting(world.store, usesPrefix)
      yield* runTo(190, store)
      expect((yield* world.checkpoint("a")).floor).toBeGreaterThan(79)
      expect(counts.reads).toBeLessThanOrEqual(mostReads)
      expect(counts.commits).toBeLessThanOrEqual(8)
    }),
  )

  it.scoped("drops a doubt about an event that its block does not have", () =>
    Effect.gen(function* () {
      const { chain, block, launch, store, checkpoint } = yield* makeWorld()
      const { seen, handlers, has } = recorder()
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers })
      yield* block(1)
      const first = yield* launch(listener)
      yield* Effect.all([has(1), first.stop, block(2)])
      yield* edit(store, { unsure: [`${(yield* chain.logs)[1].blockHash}:none`] })
      // Were the listener to go round in circles, this would end it.
      let commits = 0
      const commit = (commit) => (++commits > 50 ? Effect.dieMessage("too many commits") : store.commit(commit))
      yield* launch(listener, { store: { ...store, commit } })
      yield* Effect.all([has(2), block(3), has(3)])
      expect([seen, (yield* checkpoint("a")).unsure, commits < 20]).toEqual([[1, 2, 3], [], true])
    }),
  )

  it.scoped("delivers a pushed event that is in doubt again, however long its receipt takes", () =>
    Effect.gen(function* () {
      const { block, launch, store, node, checkpoint } = yield* makeWorld()
      const { seen, handlers, has } = recorder()
      const listener = Listener.layer({ name: "a", ...transfers, ...handlers, include: ["receipt"] })
      yield* block(1)
      const first = yield* launch(listener)
      yield* Effect.all([has(1), first.stop])
      const row = (yield* store.entries("checkpoint:a")).find(({ key }) => key.startsWith("event:"))
      const { version, value } = Option.getOrThrow(yield* store.read("checkpoint:a"))
      const put = [{ ...row, value: row.value.replace('"sync"', '"eager"') }]
      yield* store.commit({ name: "checkpoint:a", version, value, put })
      yield* edit(store, { unsure: [row.key.slice("event:".length)] })
      yield* node.intercept((call, next) => (/Receipt/.test(call.method) ? Effect.delay(next(), "4 seconds") : next()))
      yield* launch(listener)
      yield* eventually(() => Effect.map(checkpoint("a"), ({ unsure }) => unsure.length === 0))
      expect(seen).toEqual([1, 1])
    }),
  )
})
