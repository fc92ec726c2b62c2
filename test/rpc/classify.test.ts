import { describe, expect, it } from "@effect/vitest"
import { classify, isSubscriptionLimit } from "../../src/internal/rpc/classify.js"
import { providerErrors } from "./provider-errors.js"

describe.each(Object.entries(providerErrors))("%s", (reason, rows) => {
  it.each(rows)("%s, HTTP %i, code %s: %s", (method, status, code, message, more = {}) => {
    for (const name of method === "*" ? ["eth_getLogs", "eth_call", "eth_sendRawTransaction"] : [method]) {
      const fault = classify(name, { code, message, data: more.data }, status)
      const { fromBlock, toBlock } = fault.suggestedRange ?? {}
      expect(fault.reason).toBe(reason)
      expect(fault.suggestedRange && [fromBlock, toBlock]).toEqual(more.suggested)
      if (!more.suggested) expect(fault.maxRange).toBe(more.maxRange)
    }
  })
})

describe("classify", () => {
  it("reads the cap that comes with a suggestion", () => {
    const [, , code, message] = providerErrors["range-too-large"]![0]!
    expect(classify("eth_getLogs", { code, message }).maxRange).toBe(500)
  })

  it.each(["rate limit", "nonce too low", "Unauthorized", "timeout"])(
    "takes a revert that says %s as a revert",
    (why) => {
      expect(classify("eth_call", { code: -32000, message: `execution reverted: ${why}` }).reason).toBe(
        "execution-reverted",
      )
      expect(classify("eth_call", { code: 3, message: why, data: "0x01" }).reason).toBe("execution-reverted")
    },
  )

  it("reads an error that is a bare string", () => {
    expect(classify("eth_call", "API key is not allowed to access blockchain").reason).toBe("unauthorized")
  })

  it.each([
    [{ message: "rate limited, try again in 4ms" }, 4],
    [{ message: "rate limit", data: { try_again_in: "1.5s" } }, 1500],
    [{ message: "request rate exceeded", data: { rate: { backoff_seconds: 30 } } }, 30_000],
    [{ message: "request rate exceeded", data: { rate: { backoff_seconds: 0 } } }, undefined],
  ])("reads the wait in %j", (error, millis) => {
    expect(classify("eth_call", error).retryAfterMillis).toBe(millis)
  })

  it.each([
    42,
    true,
    [],
    {},
    { message: { toString: 1 } },
    { code: "x", data: [[[[[1]]]]] },
    { message: "range ".repeat(1e6) },
  ])("calls odd error %# unknown", (error) => expect(classify("eth_getLogs", error).reason).toBe("unknown"))

  it("leaves an outage and an underpriced first send unknown", () => {
    expect(classify("eth_getLogs", { message: "no backend is currently healthy to serve traffic" }, 503).reason).toBe(
      "unknown",
    )
    expect(classify("eth_sendRawTransaction", { message: "transaction underpriced" }).reason).toBe("unknown")
  })

  it("knows a full socket from a refused kind", () => {
    expect(isSubscriptionLimit("Too many subscriptions on the connection")).toBe(true)
    expect(isSubscriptionLimit("subscription limit reached")).toBe(true)
    expect(isSubscriptionLimit('no "x" subscription in eth namespace')).toBe(false)
  })
})
