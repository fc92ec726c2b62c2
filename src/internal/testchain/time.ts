/** Under a TestClock a sleep lasts until the test moves the clock. These keep that from being a silent hang. */
import * as Clock from "effect/Clock"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { TestClock } from "effect/TestClock"

const HINT_MILLIS = 2000
const NUDGE_MILLIS = 100
const NUDGE = "5 seconds"

const isTestClock = (clock: Clock.Clock): clock is TestClock => Predicate.hasProperty(clock, "adjust")

const realSleep = (millis: number): Effect.Effect<void> => Effect.withClock(Effect.sleep(millis), Clock.make())

const underTestClock = (use: (clock: TestClock) => Effect.Effect<unknown>): Effect.Effect<never> =>
  Effect.zipRight(
    Effect.clockWith((clock) => (isTestClock(clock) ? use(clock) : Effect.void)),
    Effect.never,
  )

/** Says why a wait may never end. It writes to the console, since `it.effect` turns the logger off. */
export const hint: Effect.Effect<never> = underTestClock(() =>
  Effect.zipRight(
    realSleep(HINT_MILLIS),
    Console.warn(
      "chain.settled is still waiting, and the test runs on a TestClock, which stands still. If a handler sleeps or a " +
        "node is slow or down, call TestClock.adjust first, or use it.live.",
    ),
  ),
)

/** Moves a TestClock on while a program stops, so that its waits for work in hand run out. */
export const nudge: Effect.Effect<never> = underTestClock((clock) =>
  Effect.forever(Effect.zipRight(realSleep(NUDGE_MILLIS), clock.adjust(NUDGE))),
)
