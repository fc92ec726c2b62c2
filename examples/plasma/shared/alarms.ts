/** What is wrong with a service just now, and the worker that watches its link to Ethereum. */
import { Supervision } from "chainwarden"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as HashSet from "effect/HashSet"
import * as Layer from "effect/Layer"
import * as Ref from "effect/Ref"
import { settings } from "./config.js"
import { unavailable } from "./http.js"
import { RootChain } from "./rootChain.js"

/** The alarms of `alarm.get`. */
export type Alarm = "boot_in_progress" | "ethereum_connection_error" | "ethereum_stalled_sync" | "block_submit_stalled"

/** The alarms that are raised. */
export class Alarms extends Effect.Service<Alarms>()("plasma/Alarms", {
  effect: Effect.gen(function* () {
    const alarms = yield* Ref.make(HashSet.make<Array<Alarm>>("boot_in_progress"))
    const raised = Effect.map(alarms, (set) => [...set].sort())
    return {
      raised,
      set: (alarm: Alarm, on: boolean) =>
        Effect.flatMap(Ref.getAndUpdate(alarms, on ? HashSet.add(alarm) : HashSet.remove(alarm)), (before) =>
          on && alarm !== "boot_in_progress" && !HashSet.has(before, alarm)
            ? Effect.logWarning(`Alarm: ${alarm}`)
            : Effect.void,
        ),
      /** Fails while the service cannot know the state of the root chain. */
      gate: Effect.flatMap(raised, (all) => {
        const blocking = all.filter((alarm) => alarm !== "block_submit_stalled")
        return blocking.length === 0 ? Effect.void : unavailable(blocking.join(", "))
      }),
    }
  }),
}) {}

const watch = Effect.gen(function* () {
  const [alarms, rootChain, { pollInterval, stalledAfter }] = yield* Effect.all([Alarms, RootChain, settings])
  let last = { height: -1, at: yield* Clock.currentTimeMillis }
  while (true) {
    const height = yield* Effect.either(rootChain.height)
    const now = yield* Clock.currentTimeMillis
    if (Either.isRight(height) && height.right !== last.height) last = { height: height.right, at: now }
    yield* alarms.set("ethereum_connection_error", Either.isLeft(height))
    yield* alarms.set("ethereum_stalled_sync", now - last.at > Duration.toMillis(stalledAfter))
    yield* Effect.sleep(pollInterval)
  }
})

/** The alarms, with the worker that raises those about Ethereum. */
export const layer = Layer.provideMerge(Supervision.worker({ name: "ethereum_monitor", run: watch }), Alarms.Default)
