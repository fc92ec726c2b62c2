import { describe, expect, it } from "@effect/vitest"
import * as Core from "../../src/internal/chain/forkChoice.js"

const depths = { reorgWindow: 8, tipDepth: 4 }

/** Blocks `from` to `to` of a branch, the first of which builds on the branch `on`. */
const blocks = (name, from, to, on = name) =>
  Array.from({ length: to - from + 1 }, (_, at) => ({
    number: from + at,
    hash: `${name}${from + at}`,
    parentHash: `${at === 0 ? on : name}${from + at - 1}`,
    timestamp: 0,
  }))

const a = blocks("a", 5, 10)
const start = Core.vote(Core.adopt(Core.empty, depths, a, undefined), "one", a.at(-1), 0)
const voted = (view, endpoint, ...headers) =>
  headers.reduce((next, header) => Core.vote(next, endpoint, header, 0), view)
const choose = (view, branch, more = {}) =>
  Core.choose(
    voted(view, more.endpoint ?? "one", branch.at(-1)),
    depths,
    { endpoint: "one", branch, ...more },
    more.now ?? 0,
  )

describe("fork choice", () => {
  it("extends the head", () => {
    expect(choose(start, blocks("a", 11, 12))).toEqual({ _tag: "Adopt", fork: undefined })
  })

  it("takes a lower head on the same branch for lag, however far back", () => {
    expect(choose(start, blocks("a", 7, 7))._tag).toBe("Keep")
    expect(choose(start, blocks("a", 1, 1))._tag).toBe("Keep")
  })

  it("walks back to the fork of a longer branch", () => {
    expect(choose(start, blocks("b", 11, 11))._tag).toBe("NeedParent")
    expect(choose(start, blocks("b", 9, 11, "a"))).toEqual({ _tag: "Adopt", fork: 8 })
  })

  it("follows an endpoint to a shorter branch only when no other holds as much of ours", () => {
    const shorter = blocks("b", 8, 9, "a")
    expect(choose(start, shorter)).toEqual({ _tag: "Adopt", fork: 7 })
    expect(choose(voted(start, "two", a.at(-1)), shorter)._tag).toBe("Keep")
    expect(choose(Core.abstain(voted(start, "two", a.at(-1)), "two"), shorter)._tag).toBe("Adopt")
  })

  it("ignores an endpoint that is stuck on an old branch", () => {
    expect(choose(Core.abstain(start, "one"), blocks("b", 8, 9, "a"), { endpoint: "stuck" })._tag).toBe("Keep")
  })

  it("goes back to a branch that it left only once that branch grows", () => {
    const left = Core.adopt(start, depths, blocks("b", 9, 9, "a"), 8)
    expect(choose(left, blocks("a", 9, 10))._tag).toBe("Keep")
    expect(choose(left, blocks("a", 9, 11))).toEqual({ _tag: "Adopt", fork: 8 })
  })

  it("jumps a long gap on proof that our head is on the branch", () => {
    const far = blocks("a", 500, 500)
    expect(choose(start, far)._tag).toBe("NeedProof")
    expect(choose(start, far, { proof: { height: 10, hash: "a10" } })).toEqual({ _tag: "Adopt", fork: undefined })
    expect(choose(start, far, { proof: { height: 10, hash: "b10" } })).toEqual({
      _tag: "Adopt",
      fork: Core.UNKNOWN_FORK,
    })
  })

  it("lets no single endpoint replace the whole view while another moves along it", () => {
    const contested = voted(start, "two", a.at(-2), a.at(-1))
    expect(choose(contested, blocks("x", 5, 12))._tag).toBe("Keep")
    expect(choose(contested, blocks("x", 5, 12), { now: 120_000 })._tag).toBe("Adopt")
  })

  it("links across heights that have no block", () => {
    const view = Core.adopt(start, depths, [{ number: 13, hash: "a13", parentHash: "a10", timestamp: 0 }], undefined)
    expect([10, 12, 13, 14].map((height) => Core.hashAt(view, height))).toEqual(["a10", "a10", "a13", undefined])
  })
})

describe("the view", () => {
  it("gives the lowest fork since an epoch", () => {
    const once = Core.adopt(start, depths, blocks("b", 8, 11, "a"), 7)
    const twice = Core.adopt(once, depths, blocks("c", 11, 12, "b"), 10)
    expect([0, 1, 2].map((epoch) => Core.forkSince(twice, epoch))).toEqual([7, 10, Infinity])
  })

  it("holds a bounded number of headers", () => {
    expect(Core.adopt(start, depths, blocks("a", 11, 999), undefined).headers).toHaveLength(16)
  })

  it("settles at the window or the finalized block, whichever is older, within a bound", () => {
    const at = (head, finalized) =>
      Core.settledHeight({ ...Core.empty, headers: blocks("a", head, head), finalized }, depths)
    expect([at(100, undefined), at(100, 99), at(100, 40), at(50_000, 7)]).toEqual([92, 92, 40, 30_000])
  })

  it("takes a finalized block 0 on an old chain for a broken tag", () => {
    const old = { ...Core.empty, headers: blocks("a", 50_000, 50_000) }
    expect([old, start].map((view) => Core.isStuckAtGenesis(view, blocks("a", 0, 0)[0]))).toEqual([true, false])
  })

  it("counts a finalized block above the head only once the view holds it", () => {
    const early = Core.withTag(start, "finalized", blocks("b", 11, 11)[0])
    expect(early.finalized).toBeUndefined()
    expect(Core.adopt(early, depths, blocks("a", 11, 12), undefined).finalized).toBeUndefined()
    expect(Core.adopt(early, depths, blocks("b", 10, 12, "a"), 9).finalized).toBe(11)
  })

  it("lets no endpoint on another branch answer by number, however old the block", () => {
    const view = voted(start, "two", blocks("x", 9, 9)[0])
    expect(["one", "two"].map((endpoint) => Core.backs(view, endpoint, 1))).toEqual([true, false])
  })
})
