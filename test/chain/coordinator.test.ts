import { describe, expect, it } from "@effect/vitest"
import { Chain, Listener, RootChainCoordinator } from "chainwarden"
import { Effect, Layer, Stream } from "effect"
import * as Core from "../../src/internal/chain/coordinator/guide.js"
import { eventually, makeWorld, recorder, transfers } from "../support/world.js"
import { cases } from "./coordinatorCases.js"

const parts = (text) =>
  text
    .split(";")
    .map((part) => part.trim())
    .filter(Boolean)

describe("the guide", () => {
  it.each(cases)("$name", ({ services, steps }) => {
    const graph = new Map(
      parts(services).map((text) => {
        const [own, waits = ""] = text.split(" < ")
        const [name, margin] = own.split("/")
        const waitsFor = waits
          .split(" ")
          .filter(Boolean)
          .map((one) => ({ name: one.replace("+", ""), noMargin: one.endsWith("+") }))
        return [name, { margin: Number(margin), waitsFor, lookAhead: 2500 }]
      }),
    )
    const heights = new Map()
    const world = { head: 0, service: (name) => graph.get(name), height: (name) => heights.get(name) }
    for (const [verb, subject, value] of parts(steps).map((step) => step.split(" "))) {
      if (verb === "head") world.head = Number(subject)
      else if (verb === "in") heights.set(subject, Number(value))
      else if (verb === "out") heights.delete(subject)
      else {
        const guide = Core.guide(world, subject)
        expect(guide ? `${guide.syncHeight}/${guide.rootChainHeight}` : "nosync", subject).toBe(value)
      }
    }
  })

  it("takes a tag as a margin, and gives none while the tag is unknown", () => {
    const graph = {
      a: { margin: "finalized", waitsFor: [], lookAhead: Infinity },
      b: { margin: 0, waitsFor: [{ name: "a", noMargin: true }], lookAhead: Infinity },
    }
    const world = { head: 100, finalized: 40, service: (name) => graph[name], height: () => 30 }
    expect(Core.guide(world, "a")).toEqual({ syncHeight: 40, rootChainHeight: 40 })
    expect(Core.guide(world, "b")).toEqual({ syncHeight: 90, rootChainHeight: 100 })
    expect(Core.guide({ ...world, finalized: undefined }, "a")).toBeUndefined()
  })
})

describe("a service of the user's", () => {
  it.scoped("holds back a listener that waits for it, and is pulled back by a reorg", () =>
    Effect.gen(function* () {
      const world = yield* makeWorld()
      for (const value of [1, 2, 3, 4]) yield* world.block(value)
      const { seen, handlers, has } = recorder()
      let member: any
      const own = Layer.scopedDiscard(
        Effect.map(RootChainCoordinator.join({ name: "own", finalityMargin: 1 }), (joined) => (member = joined)),
      )
      const app = yield* world.launch(
        Layer.merge(own, Listener.layer({ name: "after", ...transfers, ...handlers, waitsFor: ["own"] })),
      )
      yield* app.run(Chain.head)
      expect(yield* member.guide).toBe("nosync")

      yield* member.checkIn(2)
      yield* has(2)
      expect(yield* member.guide).toEqual({ syncHeight: 3n, rootChainHeight: 3n })
      expect(seen).toEqual([1, 2])

      yield* member.checkIn(4n)
      yield* has(4)
      const guides = []
      yield* Effect.forkScoped(
        Stream.runForEach(member.guides, (guide) => Effect.sync(() => guides.push(guide.syncHeight))),
      )
      yield* eventually(() => guides.length > 0)
      yield* world.chain.reorg(2)
      yield* has(6)
      expect(seen).toEqual([1, 2, 3, 4, -4, -3])
      expect((yield* app.use(RootChainCoordinator.heights)).get("own")).toBe(2n)
      // Between them, the guide may fall, if the new branch is seen block by block.
      expect([guides[0], guides.at(-1)]).toEqual([3n, 4n])
    }),
  )
})
