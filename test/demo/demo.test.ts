import { expect, it } from "@effect/vitest"
import { Supervision } from "chainwarden"
import { Console, Effect, Layer } from "effect"
import { Books } from "../../examples/demo/books.js"
import { Network } from "../../examples/demo/network.js"
import { audit } from "../../examples/demo/story.js"
import { launch } from "./support.js"

it("survives an outage, a crash and a reorg, and exits 0 with books that agree", async () => {
  const { code, output } = await launch("demo/main.ts").ended
  expect(code, output).toBe(0)
  expect(output).toMatch(/chain\/endpoint:\w+ +restarting/)
  expect(output).toMatch(/listener:ledger\/handler +restarting.*read-only/)
  expect(output).toContain("The ledger undid 3 transfers.")
  expect(output).toContain("✓ 61 receipts for 61 transfers")
})

it.live("fails its audit when the books lack events", () =>
  Effect.gen(function* () {
    const silent = { ...(yield* Effect.console), log: () => Effect.void }
    const error = yield* Effect.flip(Console.withConsole(audit, silent))
    expect(error.message).toBe("The books disagree with the chain.")
  }).pipe(Effect.provide(Layer.mergeAll(Network.Default, Books.Default, Supervision.layer()))),
)
