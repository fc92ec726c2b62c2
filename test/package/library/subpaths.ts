/** The same, from a program that never loads the index. */
import * as Listener from "chainwarden/Listener"
import * as Promises from "chainwarden/Promises"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as StatusServer from "chainwarden/StatusServer"
import * as Supervision from "chainwarden/Supervision"
import * as TestChain from "chainwarden/TestChain"
import * as Effect from "effect/Effect"

const abi = ["event Transfer(address indexed from, address indexed to, uint256 value)"] as const

export const listener = Listener.layer({ name: "a", abi })
export const stream = Listener.stream({ abi })
export const store = SqliteStore.layer({ filename: "state.db" })
export const server = StatusServer.layer()
export const program = Supervision.launch(listener)
export const test = TestChain.run(listener, (chain) => Effect.zipRight(chain.mine(), chain.logs))
export const warden = Promises.start({ endpoints: [] })
export const events = warden.then((warden) => warden.events({ abi }))
