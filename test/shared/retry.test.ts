import { expect, it } from "@effect/vitest"
import { Duration, Effect, Schedule } from "effect"
import * as Retry from "../../src/internal/shared/retry.js"

it.effect("a delay doubles with each failure, up to the longest", () =>
  Effect.map(
    Effect.forEach([1, 2, 3, 6, 7, 1_000_000], (failures) => Retry.delayAfter(Retry.resubscribe, failures)),
    (delays) => expect(delays).toEqual([250, 500, 1000, 8000, 10_000, 10_000]),
  ),
)

it.effect("a backoff keeps its longest delay through an outage of hours", () =>
  Effect.gen(function* () {
    const delays = yield* Schedule.run(Schedule.delays(Retry.rpc), Date.UTC(2030), Array(2000))
    const late = [...delays].slice(10).map(Duration.toMillis)
    expect(late).toHaveLength(1990)
    expect(Math.min(...late)).toBeGreaterThanOrEqual(3750)
    expect(Math.max(...late)).toBeLessThanOrEqual(6250)
  }),
)
