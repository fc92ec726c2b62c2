/** Keeps a test's waits from being a silent hang. */
import * as Clock from "effect/Clock"
import * as Console from "effect/Console"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"

const HINT_MILLIS = 2000
const HASTE = 20

const realSleep = (duration: Duration.DurationInput): Effect.Effect<void> =>
  Clock.make().sleep(Duration.decode(duration))

const HINT =
  "chain.settled is still waiting, and the test runs on a TestClock, which stands still. If a handler sleeps or a " +
  "node is slow or down, call TestClock.adjust first, or use it.live."

/** Says why a wait on a TestClock may never end. It writes to the console, since `it.effect` turns the logger off. */
export const hint: Effect.Effect<never> = Effect.clockWith((clock) =>
  Predicate.hasProperty(clock, "adjust")
    ? realSleep(HINT_MILLIS).pipe(Effect.zipRight(Console.warn(HINT)), Effect.zipRight(Effect.never))
    : Effect.never,
)

/**
 * A clock whose sleeps take a twentieth of their time, in real time, once a test has ended. A stop's waits for work in
 * hand would otherwise outlast the test's timeout, or under a TestClock never end. It is still a TestClock if it was.
 */
export const hastened = (clock: Clock.Clock, hasEnded: () => boolean): Clock.Clock => {
  const sleep: Clock.Clock["sleep"] = (duration) =>
    Effect.suspend(() => (hasEnded() ? realSleep(Duration.unsafeDivide(duration, HASTE)) : clock.sleep(duration)))
  return Object.assign(Object.create(clock), { sleep })
}
