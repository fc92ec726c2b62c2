import { expect, it, vi } from "vitest"
import { launch } from "./support.js"

const outputOf = async (file: string) => {
  const { code, output } = await launch(file).ended
  expect(code, output).toBe(0)
  return output
}

it("async: a handler fills a table while a loop prints, and the process ends by itself", async () => {
  const output = await outputOf("async.ts")
  expect(output.match(/^block \d+/gm)).toEqual([2, 3, 4, 5, 6].map((block) => `block ${block}`))
  expect(output).toContain("The table holds 9 transfers.")
})

it("two-chains: an event on one chain leads to one on the other", async () => {
  expect(await outputOf("two-chains.ts")).toContain("chain 1: ticket 7 locked 500\nchain 8453: ticket 7 minted")
})

it("factory: only the announced pools are followed", async () => {
  const output = await outputOf("factory.ts")
  expect(output.match(/\d+(?= swapped)/g)).toEqual(["10", "20", "30"])
  expect(output).toContain("Followed 2 pools.")
})

it("opentelemetry: the collector gets spans per batch and per call, metrics and logs", async () => {
  const output = await outputOf("opentelemetry.ts")
  for (const name of ["chainwarden.batch", "chainwarden.rpc", "payments.book", "events_delivered_total", "/v1/logs"]) {
    expect(output).toContain(name)
  }
})

it("http-backend: serves its own route beside the status routes", async () => {
  const backend = launch("http-backend.ts")
  const url = await backend.url()
  const json = async (path: string) => (await fetch(url + path)).json()
  await vi.waitFor(async () => expect(Number((await json("/takings")).total)).toBeGreaterThan(0), { timeout: 60_000 })
  expect((await json("/ops/status")).listeners).toMatchObject([{ name: "payments" }])
  expect(await (await fetch(`${url}/ops`)).text()).toContain("<title>chainwarden</title>")
  expect((await fetch(`${url}/ops/page/main.js`)).status).toBe(200)
  expect((await backend.stop()).code).toBe(0)
})
