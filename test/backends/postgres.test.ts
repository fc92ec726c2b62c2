import { it } from "@effect/vitest"
import * as PgStore from "chainwarden/PgStore"
import * as StoreConformance from "chainwarden/StoreConformance"
import { Layer } from "effect"
import { postgres } from "../support/postgres.js"
import { describeWith } from "../support/servers.js"
import { fresh, shared } from "./support.js"

describeWith("postgres", "PgStore conformance", () => {
  const server = shared(postgres())
  const empty = Layer.suspend(() => PgStore.layer({ url: server().url, prefix: fresh() }))
  for (const { name, run } of StoreConformance.cases(empty)) it.live(name, () => run)
})
