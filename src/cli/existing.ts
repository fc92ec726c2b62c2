/** The store of a command that only looks after one. */
import * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { OptionError } from "../internal/shared/options.js"
import { MayCreate } from "../internal/store/opening.js"
import type { Store, StoreError } from "../internal/store/service.js"
import { badInput, CliError, finite } from "./error.js"
import { storeAt } from "./store.js"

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
