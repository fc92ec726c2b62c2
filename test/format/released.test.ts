import { readFileSync } from "node:fs"
import { describe, expect, it } from "@effect/vitest"
import { broken, changedFiles } from "../../.ci/lib/released.mjs"

const released = (name) => readFileSync(new URL(`../../.ci/released/${name}.txt`, import.meta.url), "utf8")
const afterEdit = (name, from, to) => {
  expect(released(name)).toContain(from)
  return broken[name](released(name), released(name).replaceAll(from, to))
}

it("the released reports and stores are as they were released", () => expect(changedFiles()).toEqual([]))

describe("the surface check", () => {
  const options = "interface Chain.Options extends ~PoolOptions {"
  const result = "interface Listener.Handle {"
  const code = "const Chain.code: (address: string, options?: Chain.StateOptions"
  const rpc = "  --rpc URL  "

  it.each([
    ["a new option", "types", options, `${options}\n readonly quorum?: number;`],
    ["a wider option", "types", "readonly tipDepth?: number |", "readonly tipDepth?: bigint | number |"],
    ["a new field of a result", "types", result, `${result}\n readonly name: string;`],
    ["a new optional argument", "types", code, `${code}, more?: number`],
    ["a new reason", "types", '"crashed" | "not-running"', '"busy" | "crashed" | "not-running"'],
    ["a renamed internal type", "types", "~PoolOptions", "~EndpointPoolOptions"],
    ["a new flag", "cli", rpc, `  --verify\n${rpc}`],
    ["a new key", "config", "chains.*.tipDepth?", "chains.*.quorum?: a number\nchains.*.tipDepth?"],
  ])("accepts %s", (_, name, from, to) => expect(afterEdit(name, from, to)).toEqual([]))

  it.each([
    ["a removed export", "types", "const Chain.accounts:", "const Chain.wallets:", "Chain.accounts: is gone"],
    ["a removed field", "types", "readonly parentHash: ~Hex;", "", "lost readonly parentHash"],
    ["a field that may be missing", "types", "readonly parentHash:", "readonly parentHash?:", "parentHash"],
    ["a new required option", "types", options, `${options}\n readonly quorum: number;`, "requires readonly quorum"],
    ["an option made required", "types", "readonly tipDepth?:", "readonly tipDepth:", "tipDepth"],
    ["a narrower input", "types", "[number] | bigint | number | ~Hex", "[number] | bigint | ~Hex", "lost number"],
    ["a new required argument", "types", code, `${code}, more: number`, "requires more"],
    ["a new error", "types", "type Chain.ReadFailure = ", "type Chain.ReadFailure = Abi.AbiError | ", "may also give"],
    ["more to implement", "types", "interface Store.Service {", "interface Store.Service {\n x: 1;", "requires x"],
    ["a removed flag", "cli", "--json", "--ndjson", "--json is gone"],
    ["a flag that cannot repeat", "cli", "required; repeatable", "required", "lost: repeatable"],
    ["a new required flag", "cli", rpc, `  --key KEY   required\n${rpc}`, "--key has become required"],
    ["a key made required", "config", "tipDepth?", "tipDepth", "tipDepth has become required"],
    ["a removed route", "routes", "GET /ready", "GET /readyz", "GET /ready is gone"],
    ["a changed label", "metrics", "alarms{kind}", "alarms{type}", "is gone"],
  ])("refuses %s", (_, name, from, to, problem) => expect(afterEdit(name, from, to).join("\n")).toContain(problem))
})
