/**
 * Runs an Effect to its end on a clock that jumps to the next timer whenever no fiber can run. TestClock does the same,
 * but waits 5 ms of real time at each timer, and a simulation has thousands.
 */
import { Clock, Duration, Effect, Exit, FiberRef, Scheduler } from "effect"

const MAX_STEPS_PER_INSTANT = 300_000

export const runInVirtualTime = (effect) => {
  let [now, tasks] = [0, []]
  const timers = new Set()
  const scheduler = Scheduler.make((task) => tasks.push(task))
  const clock = {
    [Clock.ClockTypeId]: Clock.ClockTypeId,
    unsafeCurrentTimeMillis: () => now,
    unsafeCurrentTimeNanos: () => BigInt(Math.round(now * 1e6)),
    currentTimeMillis: Effect.sync(() => now),
    currentTimeNanos: Effect.sync(() => clock.unsafeCurrentTimeNanos()),
    sleep: (duration) =>
      Effect.async((resume) => {
        const timer = { at: now + Math.ceil(Duration.toMillis(duration)), fire: () => resume(Effect.void) }
        if (Number.isFinite(timer.at)) timers.add(timer)
        return Effect.sync(() => timers.delete(timer))
      }),
  }
  const onClock = effect.pipe(Effect.withClock(clock), Effect.locally(FiberRef.currentScheduler, scheduler))
  const fiber = Effect.runFork(onClock, { scheduler })
  for (let steps = 0; fiber.unsafePoll() === null; ) {
    const ready = tasks
    tasks = []
    for (const task of ready) task()
    steps += ready.length + 1
    if (steps > MAX_STEPS_PER_INSTANT) throw new Error(`A fiber is spinning at ${now} ms.`)
    if (ready.length > 0) continue
    let next: any
    for (const timer of timers) if (next === undefined || timer.at < next.at) next = timer
    if (next === undefined) throw new Error(`Every fiber is waiting for ever at ${now} ms.`)
    timers.delete(next)
    if (next.at > now) steps = 0
    now = next.at
    next.fire()
  }
  return Exit.getOrElse(fiber.unsafePoll(), (cause) => Effect.runSync(Effect.failCause(cause)))
}
