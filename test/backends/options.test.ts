import { inspect } from "node:util"
import { expect } from "@effect/vitest"
import * as PgStore from "chainwarden/PgStore"
import * as RedisStore from "chainwarden/RedisStore"
import { Effect } from "effect"
import { opened, scenario } from "./support.js"

for (const [scheme, layer] of [
  ["postgres", PgStore.layer],
  ["redis", RedisStore.layer],
] as const) {
  scenario(`a bad ${scheme} URL is refused without being quoted`, function* () {
    for (const url of [
      "http://me:hunter2@127.0.0.1:1",
      "me:hunter2@127.0.0.1:1",
      `${scheme}://me:hunter2@127.0.0.1:port`,
      `${scheme}://me:100%hunter2@127.0.0.1:1`,
      ...[..."/?#"].map((mark) => `${scheme}://127.0.0.1:1${mark}hunter2@127.0.0.1:1`),
      undefined as never,
    ]) {
      const error = yield* Effect.flip(opened(layer({ url })))
      expect(error).toMatchObject({ _tag: "OptionError", option: "url" })
      expect(inspect(error)).not.toContain("hunter2")
    }
  })

  scenario(`bad ${scheme} options are refused before connecting`, function* () {
    for (const bad of [{ prefix: "" }, { prefix: "a}b" }, { timeout: 0 }, { tls: true }]) {
      const error = yield* Effect.flip(opened(layer({ url: `${scheme}://127.0.0.1:1`, ...bad })))
      expect(error).toMatchObject({ _tag: "OptionError", option: Object.keys(bad)[0] })
    }
  })
}
