/** Starts Postgres and three replicas, kills the owner, and exits with 0 only if every event is stored once. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as Console from "effect/Console"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { BrokenPromiseError, deploy, isExact } from "./deployment.js"

const program = Effect.gen(function* () {
  yield* Console.log("Starting anvil, Postgres and three replicas…")
  const { nextWriter, finish } = yield* deploy
  yield* nextWriter()
  yield* Effect.sleep("3 seconds")

  const owner = yield* nextWriter()
  yield* Console.log(`${owner.name} stores the payments. Killing it with SIGKILL while they keep coming…`)
  yield* owner.signal("SIGKILL")
  const [took, heir] = yield* Effect.timed(nextWriter(owner))
  yield* Console.log(`${heir.name} took over after ${Duration.toSeconds(took).toFixed(1)} s.`)
  yield* Effect.sleep("2 seconds")

  const tally = yield* finish
  const { onChain, payments, receipts } = tally
  yield* Console.log(
    `On the chain: ${onChain.length}. Stored: ${payments.length} payments, ${receipts.length} receipts.`,
  )
  if (!isExact(tally)) return yield* new BrokenPromiseError({ message: "The tables differ from the chain." })
  yield* Console.log("Every event is stored exactly once.")
})

NodeRuntime.runMain(Effect.scoped(program))
