/** Opens a Postgres store for each line of its input, which is a prefix, and adds a record to it. */
import { createInterface } from "node:readline"
import { Store } from "chainwarden"
import * as PgStore from "chainwarden/PgStore"
import { Effect } from "effect"

const [url = "", name = ""] = process.argv.slice(2)
const lines = createInterface(process.stdin)
console.log("ready")
for await (const prefix of lines) {
  const write = Effect.flatMap(Store.Store, (store) => store.commit({ name, version: 0, value: "" }))
  await Effect.runPromise(Effect.provide(write, PgStore.layer({ url, prefix })))
  console.log(`opened ${prefix}`)
}
