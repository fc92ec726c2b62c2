import { describe, expect, it } from "@effect/vitest"
import { Either } from "effect"
import * as Manifest from "../../src/internal/cluster/manifest.js"

const service = (name, waitsFor = [], chainId = 1) => ({
  ...{ chainId, name, margin: 0, retracts: true, finished: false, anchors: [] },
  waitsFor: waitsFor.map((other) => ({ name: other, noMargin: false })),
})
const manifest = (runner, services, complete = true) => ({ runner, complete, services, earlier: [] })
const snapshotOf = (manifests, registered = Object.keys(manifests)) =>
  Manifest.snapshot(new Map(Object.entries(manifests)), new Set(["alive"]), new Set(registered))

describe("a snapshot", () => {
  const exits = service("exits", ["deposits"])
  const judge = (manifests, registered?) =>
    Either.getOrElse(
      Manifest.checkService(snapshotOf(manifests, registered), {
        ...{ name: "exits", chainId: 1, singleton: "mine" },
        local: new Map([["exits", exits]]),
      }),
      (error) => error.problem,
    )

  it("gives no answer on a name until every singleton has a live owner that has listed its services", () => {
    expect(judge({}, ["other"])).toBe("pending")
    expect(judge({ other: manifest("dead", []) })).toBe("pending")
    expect(judge({ other: manifest("alive", [], false) })).toBe("pending")
    expect(judge({ other: manifest("alive", []) })).toMatch(/not on its chain/)
    expect(judge({ other: manifest("alive", [service("deposits")]) })).toBe("sound")
  })

  it("does not take a service of another chain for the one that is awaited", () => {
    expect(judge({ other: manifest("alive", [service("deposits", [], 2)]) })).toMatch(/not on its chain/)
  })

  it("finds no cycle or duplicate in what an earlier deployment left behind", () => {
    const old = [service("deposits", ["exits"]), service("exits")]
    expect(judge({ other: manifest("dead", old) })).toBe("pending")
    expect(judge({ other: manifest("alive", old.slice(0, 1)) })).toMatch(/exits → deposits → exits is a cycle/)
  })

  it("expects a dependant back while its singleton has no owner, unless the program has dropped that singleton", () => {
    const manifests = { other: manifest("dead", [exits]) }
    expect([...snapshotOf(manifests).on(1).expected.keys()]).toEqual(["exits"])
    expect(snapshotOf(manifests).on(1).running.size).toBe(0)
    expect(snapshotOf(manifests, []).on(1).expected.size).toBe(0)
  })

  it("keeps an earlier owner's services until the new one has built its Layer", () => {
    const previous = manifest("dead", [exits, service("deposits")])
    const next = { runner: "alive", services: [service("deposits")] }
    expect(Manifest.succeed(previous, { ...next, complete: false }).earlier).toEqual([exits])
    expect(Manifest.succeed(previous, { ...next, complete: true }).earlier).toEqual([])
  })
})
