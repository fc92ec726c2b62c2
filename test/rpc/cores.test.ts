import { describe, expect, it } from "@effect/vitest"
import { Either, FastCheck as fc, Redacted } from "effect"
import { check } from "../../src/internal/rpc/options.js"
import * as RateLimit from "../../src/internal/rpc/rateLimit.js"
import { makeDeduplicator } from "../../src/internal/rpc/subscriptions/merge.js"
import { splitter } from "../../src/internal/rpc/transport/ipc.js"
import { retryAfter } from "../../src/internal/shared/retry.js"

describe("options", () => {
  const endpoints = (...inputs: Array<any>) => Either.getOrThrow(check({ endpoints: inputs })).endpoints

  it.each([
    ["wss://a.example/v3/key", "ws", "a.example"],
    ["\ufeff HTTPS://A.example:8443/key \r\n", "http", "a.example:8443"],
    [Redacted.make("http://[::1]:8545"), "http", "1:8545"],
    ["/var/run/geth.ipc", "ipc", "ipc"],
    ["geth.ipc", "ipc", "ipc"],
    ["ipc:///tmp/my node", "ipc", "ipc"],
    ["\\\\.\\pipe\\geth.ipc", "ipc", "ipc"],
  ])("reads %s", (url, kind, name) => expect(endpoints(url)).toMatchObject([{ kind, name }]))

  it("gives endpoints on one host names of their own", () => {
    const named = endpoints("ws://a/1", "ws://a/2", { url: "ws://b", name: "a-2" })
    expect(named.map(({ name }) => name)).toEqual(["a", "a-3", "a-2"])
  })

  it.each<[any, string]>([
    [{ endpoints: [] }, "endpoints"],
    [{ endpoints: "wss://a/SECRET" }, "endpoints"],
    [{ endpoints: [undefined] }, "endpoints[0]"],
    [{ endpoints: ["ws://a", "a.example/v3/SECRET"] }, "endpoints[1]"],
    [{ endpoints: ["ftp://a/SECRET"] }, "endpoints[0]"],
    [{ endpoints: ["https://a:99999/SECRET"] }, "endpoints[0]"],
    [{ endpoints: [{ url: "ws://a", name: "ws://a/SECRET" }] }, "endpoints[0].name"],
    [{ endpoints: [{ url: "ws://a", headers: { key: "SECRET\nx: y" } }] }, "endpoints[0].headers.key"],
    [{ endpoints: [{ url: "ws://a", headers: { "key: SECRET": "" } }] }, "endpoints[0].headers"],
    [{ endpoints: [{ url: "ws://a", rateLimit: 0 }] }, "endpoints[0].rateLimit"],
    [{ endpoints: [{ url: "ws://a", concurrency: 1.5 }] }, "endpoints[0].concurrency"],
    [
      {
        endpoints: [
          { url: "ws://a", name: "x" },
          { url: "ws://b", name: "x" },
        ],
      },
      "endpoints",
    ],
    [{ endpoints: [{ url: "ws://a", ratelimit: 5 }] }, "endpoints[0].ratelimit"],
    [{ endpoints: [{ url: "ws://a", headers: new Headers({ key: "SECRET" }) }] }, "endpoints[0].headers"],
    [{ endpoints: [{ url: "ws://a/SECRET", transport: { open() {} } }] }, "endpoints[0].url"],
    [{ endpoints: [{ transport: () => {} }] }, "endpoints[0].transport"],
    [{ endpoints: ["ws://a"], heartbeat: 0 }, "heartbeat"],
    [{ endpoints: ["ws://a"], chainId: -1 }, "chainId"],
    [{ endpoints: ["ws://a"], maxReplyBytes: 2 ** 30 }, "maxReplyBytes"],
  ])("refuses %j by name, and prints no key", (options, option) => {
    const error = Either.getOrThrow(Either.flip(check(options)))
    expect(error.option).toBe(option)
    expect(error.message).not.toContain("SECRET")
  })
})

describe("framing", () => {
  it("finds every value, however the bytes are cut and whatever lies between", () => {
    const values = fc.array(
      fc.record({ text: fc.fullUnicodeString(), marks: fc.stringOf(fc.constantFrom(...'{}[]"\\\n')) }),
    )
    fc.assert(
      fc.property(values, fc.constantFrom("", "\n", "\r\n "), fc.integer({ min: 1, max: 40 }), (sent, gap, size) => {
        const bytes = Buffer.from(sent.map((value) => JSON.stringify(value)).join(gap))
        const found: Array<unknown> = []
        const feed = splitter(1e6, (value) => found.push(JSON.parse(String(value))))
        for (let at = 0; at < bytes.length; at += size) feed(bytes.subarray(at, at + size))
        expect(found).toEqual(sent)
      }),
      { seed: 1 },
    )
  })

  it("recovers after a line that was cut inside a string", () => {
    const found: Array<string> = []
    splitter(100, (value) => found.push(String(value)))(Buffer.from('{"a":"cu\n{"b":1}'))
    expect(found).toEqual(['{"a":"cu\n', '{"b":1}'])
  })

  it("limits each value, not their sum", () => {
    const feed = splitter(10, () => {})
    expect(feed(Buffer.from('{"a":1}'.repeat(9)))).toBe(true)
    expect(feed(Buffer.from('{"a":"0123456'))).toBe(false)
  })
})

describe("pace", () => {
  const stated = { rate: Infinity, concurrency: 16 }
  const first = RateLimit.refused(stated, undefined, { startedAt: 0, recentStarts: 21, retryAfterMillis: undefined }, 0)

  it("cuts to just under what the node accepted, and regains the stated limits", () => {
    expect(RateLimit.limitsAt(stated, first, 1000)).toEqual({ rate: 18, concurrency: 8 })
    expect(RateLimit.limitsAt(stated, first, 4000).rate).toBeLessThan(20)
    expect(RateLimit.limitsAt(stated, first, 31_000).rate).toBeGreaterThan(100)
    expect(RateLimit.limitsAt(stated, first, 61_000)).toBe(stated)
  })

  it("cuts once for a burst of refusals", () => {
    const next = RateLimit.refused(stated, first, { startedAt: 0, recentStarts: 21, retryAfterMillis: undefined }, 50)
    expect(RateLimit.limitsAt(stated, next, 1000)).toEqual({ rate: 19 * 0.9, concurrency: 8 })
  })

  it("bounds the wait that a node may ask for", () => {
    const cut = RateLimit.refused(stated, undefined, { startedAt: 0, recentStarts: 1, retryAfterMillis: 86_400_000 }, 0)
    expect(cut.pausedUntil).toBe(60_000)
  })

  it("reads Retry-After as seconds or as a date", () => {
    const read = (header: string) => retryAfter(header, 1000)
    expect(["2", "Thu, 01 Jan 1970 00:00:04 GMT", "soon", "0"].map(read)).toEqual([2000, 3000, undefined, undefined])
  })
})

describe("seen", () => {
  it("delivers each turn of a log once, however far one endpoint lags", () => {
    const isNew = makeDeduplicator()
    const tell = (index: number) =>
      [true, true, false, false, true].map((present) => isNew({ _tag: "Toggle", key: "k", present }, index, 0))
    expect(tell(0)).toEqual([true, false, true, false, true])
    expect(tell(1)).toEqual([false, false, false, false, false])
  })

  it("lets equal notifications recur, but not as copies", () => {
    const isNew = makeDeduplicator()
    const tell = (index: number, now = 0) => isNew({ _tag: "Recurring", key: "k" }, index, now)
    expect([tell(0), tell(1), tell(1), tell(0), tell(2), tell(2, 30_000)]).toEqual([
      true,
      false,
      true,
      false,
      false,
      true,
    ])
  })

  it("forgets old keys", () => {
    const isNew = makeDeduplicator(2)
    const tell = (key: string) => isNew({ _tag: "Once", key }, 0, 0)
    expect([..."abcdeea"].map(tell)).toEqual([true, true, true, true, true, false, true])
  })
})
