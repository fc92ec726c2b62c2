/** The watcher, whole. */
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Alarms from "../shared/alarms.js"
import { Database } from "../shared/database.js"
import { RootChain } from "../shared/rootChain.js"
import * as Api from "./api.js"
import { Auditor } from "./auditor.js"
import { settings } from "./config.js"
import { Exits } from "./exits.js"
import * as Getter from "./getter.js"
import * as Listeners from "./listeners.js"
import { Operator } from "./operator.js"
import { Status } from "./status.js"

const Sqlite = Layer.unwrapEffect(Effect.map(settings, ({ database }) => SqliteStore.layer({ filename: database })))

/** The watcher. It needs a supervisor, and its settings from Config. */
export const layer = Layer.mergeAll(Api.layer, Listeners.layer, Getter.layer).pipe(
  Layer.provide(Status.Default),
  Layer.provide([Auditor.Default, Operator.Default, Alarms.layer]),
  Layer.provide([Exits.Default, RootChain.layer]),
  Layer.provide(Database.Default("watcher")),
  Layer.provide(Sqlite),
)
