/** The store that `--db` names. Each driver is loaded only when it is used. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { OptionError } from "../internal/shared/options.js"
import type { Store, StoreError } from "../internal/store/service.js"
import * as MemoryStore from "../MemoryStore.js"
import { CliError } from "./error.js"

type Opened = Layer.Layer<Store, StoreError | OptionError | CliError>

const refuse = (problem: string): OptionError => new OptionError({ option: "db", problem })

/** A store whose driver is an optional package. `range` is the versions that fit, as npm takes them. */
const optional = <Module extends { readonly layer: (options: { readonly url: string }) => Opened }>(
  url: string,
  driver: { readonly database: string; readonly name: string; readonly range: string },
  load: () => Promise<Module>,
): Opened =>
  Effect.promise(load).pipe(
    Effect.catchAllDefect((defect) => {
      const { code, message } = defect as NodeJS.ErrnoException
      if (code !== "ERR_MODULE_NOT_FOUND" || !message.includes(`'${driver.name}'`)) return Effect.die(defect)
      const install = `npm install ${driver.name}@${driver.range}`
      return new CliError({
        message: `--db: ${driver.database} needs the package ${driver.name}. Install it beside chainwarden: ${install}`,
        exitCode: 1,
      })
    }),
    Effect.map((module) =>
      Layer.mapError(module.layer({ url }), (error) => (error._tag === "OptionError" ? refuse(error.problem) : error)),
    ),
    Layer.unwrapEffect,
  )

/** What is meant for a server, and so may hold a password: a URL, even a mistyped one, or libpq's keywords. */
const FOR_A_SERVER = /:\/\/|^(postgres(ql)?|rediss?):|:[^\\/]*@|(^|\s)password\s*=/i

const POSTGRES = /^postgres(ql)?:\/\//i
const REDIS = /^rediss?:\/\//i

/** Why no store can be at a location, if that is plain from its text. */
export const problemWith = (db: string): string | undefined =>
  FOR_A_SERVER.test(db) && !POSTGRES.test(db) && !REDIS.test(db)
    ? "it is neither the path of a file, nor a URL that starts with postgres:// or redis://."
    : undefined

/** The store in a SQLite file or at a URL, or one in memory. */
export const storeAt = (db: string | undefined): Opened => {
  if (db === undefined) return MemoryStore.layer
  const problem = problemWith(db)
  if (problem !== undefined) return Layer.fail(refuse(problem))
  if (POSTGRES.test(db)) {
    return optional(db, { database: "Postgres", name: "@effect/sql-pg", range: "0.53" }, () => import("../PgStore.js"))
  }
  if (REDIS.test(db)) {
    return optional(db, { database: "Redis", name: "ioredis", range: "5" }, () => import("../RedisStore.js"))
  }
  return Layer.unwrapEffect(
    Effect.map(
      Effect.promise(() => import("../SqliteStore.js")),
      (SqliteStore) => SqliteStore.layer({ filename: db }),
    ),
  )
}
