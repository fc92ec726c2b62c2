/** The program that anvil.test.ts kills: it writes each event to a table with no unique key. */
import { SqlClient } from "@effect/sql/SqlClient"
import { Chain, Listener, Supervision } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect, Layer, Random } from "effect"

const [url, filename] = process.argv.slice(2)

const Recorder = Layer.unwrapEffect(
  Effect.gen(function* () {
    const sql = yield* SqlClient
    yield* sql`CREATE TABLE IF NOT EXISTS events (id TEXT)`
    return Listener.layer({
      name: "recorder",
      fromBlock: 0,
      transactional: true,
      backoff: { min: 1, max: 10 },
      handler: (event) =>
        Effect.gen(function* () {
          yield* sql`INSERT INTO events VALUES (${event.id})`
          if ((yield* Random.next) < 0.03) return yield* Effect.fail("after its write")
          console.log("handled")
          yield* Effect.sleep(1)
        }),
      onRetract: (event) => sql`DELETE FROM events WHERE id = ${event.id}`,
    })
  }),
)

Recorder.pipe(
  Layer.provide([Chain.layer({ endpoints: [url] }), SqliteStore.layer({ filename })]),
  Supervision.launch,
  Effect.runFork,
)
