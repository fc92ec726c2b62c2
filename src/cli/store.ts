/** The store that `--db` names, for a listener or for a command that looks after one. Each driver is loaded only when it is used. */

import * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { OptionError } from "../internal/shared/options.js"
import { MayCreate } from "../internal/store/opening.js"
import * as MemoryStore from "../MemoryStore.js"
import type { Store, StoreError } from "../Store.js"
import { badInput, CliError, finite } from "./error.js"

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

/** A listener waits for its store for ever. A person or a script is not kept waiting. */
const OPEN_SECONDS = 15

/** Whether a store's location is a URL, even a mistyped one, and not the path of a file. */
export const isUrl = (db: string): boolean => /^[a-z][a-z0-9+]+:/i.test(db)

/** Runs work on the store at a location. A mistyped one is refused, where a listener would create a store there. */
export const onStore =
  (db: string | undefined) =>
  <A, E, R>(
    work: Effect.Effect<A, E, R>,
  ): Effect.Effect<A, E | CliError | StoreError | OptionError, Exclude<R, Store> | FileSystem.FileSystem> =>
    Effect.gen(function* () {
      const fs = yield* FileSystem.FileSystem
      if (db === undefined || !(isUrl(db) || (yield* Effect.orElseSucceed(fs.exists(db), () => true)))) {
        return yield* badInput("--db: there is no such file. Name the store that the listener uses.")
      }
      const store = yield* Effect.timeoutFail(Effect.provideService(Layer.build(storeAt(db)), MayCreate, false), {
        duration: OPEN_SECONDS * 1000,
        onTimeout: () =>
          new CliError({
            message: `--db: the store did not open in ${OPEN_SECONDS} s. Check that it is up.`,
            exitCode: 1,
          }),
      })
      return yield* Effect.provide(work, store)
    }).pipe(Effect.scoped, finite)
