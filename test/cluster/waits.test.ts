import { expect, it } from "@effect/vitest"
import { Chain, RootChainCoordinator } from "chainwarden"
import * as Cluster from "chainwarden/Cluster"
import { Deferred, Effect, Fiber, Layer, Scope } from "effect"
import { describeWith } from "../support/servers.js"
import { listener, sharedServer, spread, until, world } from "./support.js"

/** Under the seeds of the processes "a" and "b", the first singleton goes to "a" and the second to "b". */
const [UP, DOWN] = ["up", "down"]

const headOf = Effect.flatMap(Chain.Chain, (chain) => Effect.map(chain.head, (head) => head.number))

describeWith("postgres", "waitsFor across processes", () => {
  const shared = sharedServer()

  const pair = (program) =>
    Effect.gen(function* () {
      const all = yield* world(shared.server)
      const owners = yield* spread([yield* all.start("a", program), yield* all.start("b", program)], 2)
      return { ...all, up: owners.get(UP), down: owners.get(DOWN) }
    })
  /** A service that does nothing but show how far a dependant of UP in that process may go. */
  const probe = (process) =>
    Effect.gen(function* () {
      const coordinator = yield* process.ask(RootChainCoordinator.RootChainCoordinator)
      const scope = yield* Effect.scope
      const member = yield* process.ask(Scope.extend(coordinator.join({ name: "probe", waitsFor: [UP] }), scope))
      yield* member.checkIn(0)
      return (height) => until(Effect.map(member.guide, (guide) => guide.syncHeight === height))
    })

  it.scopedLive("holds a dependant back, and has it retract first even if its node sees the reorg late", () =>
    Effect.gen(function* () {
      const notes = []
      const gate = yield* Deferred.make()
      const handler = ({ args }) =>
        Effect.zipRight(
          args.amount === 2n ? gate : Effect.void,
          Effect.sync(() => notes.push(`${UP}+${args.amount}`)),
        )
      const { pay, chain, up, down } = yield* pair(
        Layer.merge(listener(UP, notes, { handler }), listener(DOWN, notes, { waitsFor: [UP] })),
      )
      yield* pay(1)
      yield* until(() => notes.length === 2)
      yield* pay(2)
      yield* until(Effect.map(down.ask(headOf), (head) => head === 5n))
      yield* Effect.sleep("300 millis")
      expect(notes).toEqual([`${UP}+1`, `${DOWN}+1`])
      yield* Deferred.succeed(gate, undefined)
      yield* until(() => notes.length === 4)

      yield* down.node.down
      yield* chain.reorg(2)
      yield* pay(3)
      yield* until(Effect.map(up.ask(headOf), (head) => head === 7n))
      yield* Effect.sleep("500 millis")
      expect(notes).toHaveLength(4)
      yield* down.node.up
      yield* until(() => notes.length === 10)
      expect(notes.slice(4)).toEqual([`${DOWN}-2`, `${DOWN}-1`, `${UP}-2`, `${UP}-1`, `${UP}+3`, `${DOWN}+3`])
    }),
  )

  it.scopedLive("follows a stored checkpoint only as far as it is canonical, and as far as its own node has come", () =>
    Effect.gen(function* () {
      const notes = []
      const { pay, chain, up, down } = yield* pair(
        Layer.merge(listener(UP, notes), listener(DOWN, notes, { waitsFor: [UP] })),
      )
      const reaches = yield* probe(down)
      yield* down.node.lag(1)
      yield* Effect.forEach([1, 2, 3], pay)
      yield* reaches(5n)
      yield* down.node.lag(0)
      yield* until(() => notes.length === 6)

      yield* up.node.down
      yield* chain.reorg(2, { length: 3 })
      yield* pay(4)
      yield* until(() => notes.length === 8)
      yield* reaches(4n)
      yield* Effect.sleep("300 millis")
      yield* reaches(4n)
      expect(notes.slice(6)).toEqual([`${DOWN}-3`, `${DOWN}-2`])
      yield* up.node.up
      yield* until(() => notes.length === 12)
      expect(notes.slice(8)).toEqual([`${UP}-3`, `${UP}-2`, `${UP}+4`, `${DOWN}+4`])
    }),
  )

  it.scopedLive("is not held back by a listener that has finished its range", () =>
    Effect.gen(function* () {
      const notes = []
      const { pay } = yield* pair(
        Layer.merge(listener(UP, notes, { toBlock: 4 }), listener(DOWN, notes, { waitsFor: [UP] })),
      )
      yield* Effect.forEach([1, 2], pay)
      yield* until(() => notes.length === 3)
      expect(notes).toEqual([`${UP}+1`, `${DOWN}+1`, `${DOWN}+2`])
    }),
  )

  it.scopedLive("follows the check-ins of a service that has no checkpoint, and refuses a late unknown name", () =>
    Effect.gen(function* () {
      const notes = []
      let member: RootChainCoordinator.Member
      const Own = Layer.scopedDiscard(
        Effect.map(RootChainCoordinator.join({ name: UP }), (joined) => {
          member = joined
        }),
      )
      const { pay, up, down } = yield* pair(
        Layer.merge(Cluster.singleton(Own, UP), listener(DOWN, notes, { waitsFor: [UP] })),
      )
      const reaches = yield* probe(down)
      yield* Effect.forEach([1, 2], pay)
      yield* until(Effect.map(up.ask(headOf), (head) => head === 5n))
      yield* member.checkIn(4)
      yield* reaches(4n)
      yield* until(() => notes.length > 0)
      expect(notes).toEqual([`${DOWN}+1`])

      const late = Effect.scoped(RootChainCoordinator.join({ name: "late", waitsFor: ["nobody"] }))
      expect(yield* Effect.flip(down.ask(late))).toMatchObject({ _tag: "OptionError", option: "waitsFor" })
      expect(down.fiber.unsafePoll()).toBeNull()
    }),
  )

  it.scopedLive.each([
    [/"nobody", which is not on its chain/, { waitsFor: ["nobody"] }, {}],
    [/is a cycle/, { waitsFor: [DOWN] }, { waitsFor: [UP] }],
    [/used twice/, { name: "same" }, { name: "same" }],
  ])("fails at start: %s", ([message, first, second]) =>
    Effect.gen(function* () {
      const { start } = yield* world(shared.server)
      // Each process runs one of the two, so that neither can find the fault alone.
      const apart = yield* Deferred.make()
      const idle = (name) => Cluster.singleton(Layer.empty, name)
      const a = yield* start("a", Layer.merge(listener(UP, [], first, apart), idle(DOWN)))
      const b = yield* start("b", Layer.merge(idle(UP), listener(DOWN, [], second, apart)))
      yield* spread([a, b], 2)
      yield* Deferred.succeed(apart, undefined)
      const error = yield* Effect.flip(Effect.raceFirst(Fiber.join(a.fiber), Fiber.join(b.fiber)))
      expect(error._tag).toBe("OptionError")
      expect(error.message).toMatch(message)
    }),
  )
})
