/** The store of a command that only looks after one. */
import * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import type { OptionError } from "../internal/options.js"
import type { Store, StoreError } from "../internal/store/service.js"
import { badInput, type CliError } from "./error.js"
import { storeAt } from "./store.js"

/** Whether a store's location is a URL, even a mistyped one, and not the path of a file. */
export const isUrl = (db: string): boolean => /^[a-z][a-z0-9+]+:/i.test(db)

/** Runs work on the store at a location. A mistyped path is refused, where a listener would create a store there. */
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
      return yield* Effect.provide(work, storeAt(db))
    })
