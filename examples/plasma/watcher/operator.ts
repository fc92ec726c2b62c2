/** The child chain server, as the watcher sees it: nothing that it says is trusted. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { Hex } from "viem"
import * as Client from "../shared/client.js"
import { Bytes } from "../shared/json.js"
import { settings } from "./config.js"

const Block = Schema.Struct({ blknum: Schema.Number, hash: Bytes, transactions: Schema.Array(Bytes) })

/** The server's methods. */
export class Operator extends Effect.Service<Operator>()("plasma/Operator", {
  scoped: Effect.gen(function* () {
    const { serverUrl, serverTimeout } = yield* settings
    const call = yield* Client.make(serverUrl, serverTimeout)
    return {
      getBlock: (hash: Hex) => call("block.get", { hash }, Block),
      submit: (transaction: Hex) => call("transaction.submit", { transaction }, Client.Receipt),
    }
  }),
}) {}
