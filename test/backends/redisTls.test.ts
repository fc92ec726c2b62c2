import { once } from "node:events"
import type { AddressInfo } from "node:net"
import { createServer } from "node:tls"
import { expect } from "@effect/vitest"
import * as RedisStore from "chainwarden/RedisStore"
import { Effect } from "effect"
import { certificate } from "../rpc/certificate.js"
import { opened, scenario } from "./support.js"

for (const [host, sent] of [
  ["localhost", ["localhost"]],
  ["127.0.0.1", []],
] as const) {
  scenario(`rediss://${host} sends the server names [${sent}], and checks the certificate`, function* () {
    const names = new Set<string>()
    const server = createServer({
      ...certificate(),
      SNICallback: (name, done) => {
        names.add(name)
        done(null)
      },
    })
    yield* Effect.acquireRelease(
      Effect.promise(() => once(server.listen(0, host), "listening")),
      () => Effect.sync(() => server.close()),
    )
    const url = `rediss://${host}:${(server.address() as AddressInfo).port}`
    expect(yield* Effect.flip(opened(RedisStore.layer({ url })))).toMatchObject({ reason: "cannot-open" })
    expect([...names]).toEqual(sent)
  })
}
