/** A few words on the children that have no list of their own in a Status. */
import * as Schema from "effect/Schema"
import { counted } from "../shared/words.js"
import { shown } from "./text.js"

const Report = Schema.Union(
  Schema.TaggedStruct("Transactor", {
    address: Schema.String,
    pending: Schema.Number,
    nextNonce: Schema.UndefinedOr(Schema.Number),
  }),
  Schema.TaggedStruct("BlockSignal", { height: Schema.BigIntFromSelf }),
  Schema.TaggedStruct("Singleton", { state: Schema.Literal("active", "standby") }),
  Schema.TaggedStruct("Cluster", { runner: Schema.String }),
)

const isReport = Schema.is(Report)

/** What a child's report comes to, if it is one of the library's. A user's own may be private. */
export const noteOf = (info: unknown): string | undefined => {
  if (info === undefined || !isReport(info)) return undefined
  switch (info._tag) {
    case "Transactor":
      return `${info.address}: ${counted(info.pending, "transaction")} pending, next nonce ${info.nextNonce ?? "unknown"}`
    case "BlockSignal":
      return `at block ${info.height}`
    case "Singleton":
      return info.state
    case "Cluster":
      return `this process is ${shown(info.runner)}`
  }
}
