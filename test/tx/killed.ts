/** Sends 200 keyed transactions at once, tells the nonce of each, and ends when all are confirmed. */
import * as Chain from "chainwarden/Chain"
import * as Contract from "chainwarden/Contract"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Supervision from "chainwarden/Supervision"
import * as Transactor from "chainwarden/Transactor"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"

const [endpoint, filename, address, key] = process.argv.slice(2) as [string, string, string, string]

const program = Effect.gen(function* () {
  const shop = yield* Contract.make({ abi: ["function hit(uint256 id)"], address })
  const hit = (id: number) =>
    shop.send("hit", [BigInt(id)], { key: `hit-${id}` }).pipe(
      Effect.tap(({ nonce }) => console.log(`${id} ${nonce}`)),
      Effect.flatMap((handle) => handle.await),
    )
  yield* Effect.all(
    Array.from({ length: 200 }, (_, id) => hit(id)),
    { concurrency: "unbounded" },
  )
})

const services = Transactor.layer({
  account: Redacted.make(key),
  confirmations: 6,
  resendAfter: "1 second",
  pollInterval: 100,
}).pipe(
  Layer.provideMerge(Chain.layer({ endpoints: [endpoint], retryFor: "2 minutes" })),
  Layer.provide([SqliteStore.layer({ filename }), Supervision.layer()]),
)
await program.pipe(Effect.provide(services), Logger.withMinimumLogLevel(LogLevel.None), Effect.runPromise)
