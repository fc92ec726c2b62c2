import { describe, expect, it } from "@effect/vitest"
import { Supervision } from "chainwarden"
import * as StatusServer from "chainwarden/StatusServer"
import { Effect, Layer, TestClock } from "effect"
import * as Alarms from "../../src/internal/status/alarms.js"
import * as History from "../../src/internal/status/history.js"
import { survey } from "../../src/internal/status/survey.js"
import { quiet } from "./support.js"

const limits = { stalledMillis: 100, graceMillis: 20, lagBlocks: 10 }
const node = (path: string, info?: object, children: Array<any> = []) => ({ path, state: "running", info, children })
const listener = (fields: object) =>
  node("/l", {
    _tag: "Listener",
    kind: "listener",
    name: "l",
    chainId: 1,
    state: "live",
    finalityMargin: 0,
    waitsFor: [],
    delivered: 0,
    ...fields,
  })
const chain = (head: bigint, state = "up") =>
  node("/c", {
    _tag: "Chain",
    name: "c",
    chainId: 1,
    head: { number: head, timestamp: 0n },
    finalized: 30n,
    endpoints: [{ state }],
    reorgs: [],
  })
const look = (...children: Array<any>) => survey(node("/", undefined, children) as any, [])

/** The changes that a series of looks brings about, each with its time. */
const changesOf = (looks: Record<number, ReturnType<typeof look>>) => {
  let state = Alarms.initial
  return Object.entries(looks).flatMap(([time, seen]) => {
    const next = Alarms.step(state, seen, limits, Number(time))
    state = next.state
    return next.changes.map((change) => `${time} ${change.state} ${change.kind} ${change.subject}`)
  })
}
const at = (height: number, head: number, more = {}) =>
  look(listener({ height: BigInt(height), head: BigInt(head), ...more }))

describe("behind", () => {
  it.each([
    [{}, 80],
    [{ finalityMargin: 12 }, 68],
    [{ finalityMargin: 90 }, 0],
    [{ finalityMargin: "finalized" }, 10],
    [{ finalityMargin: "safe" }, null],
    [{ toBlock: 25n }, 5],
    [{ height: undefined }, null],
  ])("at block 20 of 100 with %o is %s", (fields, behind) => {
    expect(look(chain(100n), listener({ height: 20n, head: 100n, ...fields })).listeners[0]!.behind).toBe(behind)
  })
})

describe("alarms", () => {
  it("raises stalled once, and clears it on progress", () => {
    const stuck = at(1, 5)
    expect(changesOf({ 0: stuck, 99: stuck, 100: stuck, 500: stuck, 510: at(2, 5) })).toEqual([
      "100 raised stalled /l",
      "510 cleared stalled /l",
    ])
  })

  it("does not count as a stall idle time, a long block whose events move, or a finished listener", () => {
    expect(changesOf({ 0: at(5, 5), 900: at(5, 5), 901: at(5, 6), 990: at(5, 6) })).toEqual([])
    expect(changesOf({ 0: at(1, 5), 200: at(1, 5, { delivered: 9 }) })).toEqual([])
    expect(changesOf({ 0: at(1, 500, { state: "finished" }), 200: at(1, 500, { state: "finished" }) })).toEqual([])
  })

  it("raises lagging after the grace, clears it at half the limit, and never for a replayer", () => {
    expect(changesOf({ 0: at(0, 11), 10: at(1, 12), 20: at(2, 13), 30: at(7, 13), 40: at(8, 13) })).toEqual([
      "20 raised lagging /l",
      "40 cleared lagging /l",
    ])
    expect(changesOf({ 0: at(0, 99, { kind: "replayer" }), 50: at(1, 99, { kind: "replayer" }) })).toEqual([])
  })

  it("tells a lasting outage from a short one, and from a head that stands still", () => {
    const [up, down] = [look(chain(1n)), look(chain(1n, "down"))]
    expect(changesOf({ 0: down, 19: down, 20: up, 30: down, 50: down, 60: up, 160: up, 170: look(chain(2n)) })).toEqual(
      [
        "50 raised endpoints-down /c",
        "60 cleared endpoints-down /c",
        "160 raised stalled /c",
        "170 cleared stalled /c",
      ],
    )
  })

  it("clears nothing because the tree has stopped", () => {
    const down = look(chain(1n, "down"))
    expect(changesOf({ 0: down, 20: down, 30: { ...look(), health: "down" } })).toEqual(["20 raised endpoints-down /c"])
  })

  it("is ready only within lagBlocks", () => {
    expect(Alarms.unready(at(0, 10), [], limits)).toEqual([])
    expect(Alarms.unready(at(0, 11), [], limits)).toEqual(['"l" is 11 blocks behind.'])
  })

  it.scoped("tries a hook that throws again, and keeps the order", () =>
    Effect.gen(function* () {
      const [told, report] = [[] as Array<string>, { _tag: "Task", name: "mail", dead: 1 }]
      const onAlarm = ({ state }: StatusServer.AlarmChange) => {
        if (told.push(state) < 3) throw new Error("the pager is down")
        report.dead = 0
        return Effect.void
      }
      yield* Layer.merge(
        Supervision.worker({ name: "mail", run: Effect.never, inspect: Effect.succeed(report) }),
        StatusServer.alarms({ onAlarm }),
      ).pipe(Layer.provide(Supervision.layer()), Layer.build)
      yield* TestClock.adjust("1 minute")
      expect(told).toEqual(["raised", "raised", "raised", "cleared"])
    }).pipe(quiet),
  )
})

it("counts a repeating fault as one incident, until the child is seen running", () => {
  const fail = (all: any, time: number) =>
    History.withEvent(all, { _tag: "Failed", path: "/a", time, error: "no" } as any)
  const failing = [1, 2, 3].reduce(fail, [])
  expect(failing).toMatchObject([{ kind: "failed", count: 3, time: 3 }])
  const status: any = { time: 4, tree: { ...node("/a"), lastError: "no" } }
  const recovered = History.withRecoveries(History.withRecoveries(failing, status), status)
  expect(fail(recovered, 5).map(({ kind, count }) => `${kind} ${count}`)).toEqual([
    "failed 1",
    "recovered 1",
    "failed 3",
  ])
})

it("sums up the library's other reports in a note, and passes on none of a user's", () => {
  const reports = [
    { _tag: "Transactor", address: "0xaa", pending: 2, nextNonce: 7 },
    { _tag: "Singleton", state: "standby" },
    { _tag: "Mine", password: "private" },
    ...["Chain", "Listener", "Task"].map((_tag) => ({ _tag, name: "private" })),
  ]
  const { tree, ...lists } = look(...reports.map((info) => node("/a", info)))
  expect(tree.children.map(({ note }) => note)).toEqual([
    "0xaa: 2 transactions pending, next nonce 7",
    "standby",
    null,
    null,
    null,
    null,
  ])
  expect(JSON.stringify([tree, lists])).not.toContain("private")
})

it("never shows a safe block below the finalized one", () => {
  const stale = chain(100n)
  expect(look({ ...stale, info: { ...stale.info, safe: 25n } }).chains).toMatchObject([{ safe: 30n, finalized: 30n }])
})

it("an account is stalled while the same transaction stays first in line", () => {
  const waitsAt = (...nonces: Array<number>) =>
    look(node("/t", { _tag: "Transactor", name: "t", oldest: nonces.map((nonce) => ({ nonce })) }))
  const looks = {
    0: waitsAt(1, 2),
    90: waitsAt(2),
    150: waitsAt(2, 3),
    190: waitsAt(2, 3),
    200: waitsAt(),
    900: waitsAt(),
  }
  expect(changesOf(looks)).toEqual(["190 raised stalled /t", "200 cleared stalled /t"])
})
