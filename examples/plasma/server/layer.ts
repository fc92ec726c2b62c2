/** The child chain server, whole. */
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Alarms from "../shared/alarms.js"
import { Database } from "../shared/database.js"
import { RootChain } from "../shared/rootChain.js"
import * as Api from "./api.js"
import { Authority } from "./authority.js"
import { settings } from "./config.js"
import { FeeFile } from "./feeFile.js"
import * as Listeners from "./listeners.js"
import { Payments } from "./payments.js"
import * as Submitter from "./submitter.js"

/** An acknowledged payment exists nowhere else, so each commit waits for the disk. */
const Sqlite = Layer.unwrapEffect(
  Effect.map(settings, ({ database }) => SqliteStore.layer({ filename: database, synchronous: "full" })),
)

/** The server. It needs a supervisor, and its settings from Config. */
export const layer = Layer.mergeAll(Api.layer, Listeners.layer, Submitter.layer).pipe(
  Layer.provide([Payments.Default, Authority.Default, Alarms.layer]),
  Layer.provide([FeeFile.Default, RootChain.layer]),
  Layer.provide(Database.Default("server")),
  Layer.provide(Sqlite),
)
