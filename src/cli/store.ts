/** The store that `--db` names. Each driver is loaded only when it is used. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { OptionError } from "../internal/options.js"
import type { Store, StoreError } from "../internal/store/service.js"
import * as MemoryStore from "../MemoryStore.js"

/** The store at a location, or one in memory. */
export const storeAt = (db: string | undefined): Layer.Layer<Store, StoreError | OptionError> =>
  db === undefined
    ? MemoryStore.layer
    : Layer.unwrapEffect(
        Effect.map(
          Effect.promise(() => import("../SqliteStore.js")),
          (SqliteStore) => SqliteStore.layer({ filename: db }),
        ),
      )
