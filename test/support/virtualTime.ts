/**
 * Runs an Effect to its end on a clock that jumps to the next timer whenever no fiber can run. TestClock does the same,
 * but waits 5 ms of real time at each timer, and a simulation has thousands.
 *
 * So that a run is the same each time, real time has no part in it: `setImmediate` is a timer of this clock, and the
 * clock stands still while a fiber waits for a Promise, such as a lazy import. A Promise that is to take virtual time
 * awaits the clock's `wait`.
 */
import { Clock, Duration, Effect, Exit, FiberRef, Scheduler } from "effect"

const MAX_STEPS_PER_INSTANT = 300_000

/** Replaces some properties of an object, and gives the function that puts them back. */
const replace = (target, properties) => {
  const before = Object.fromEntries(Object.keys(properties).map((key) => [key, target[key]]))
  Object.assign(target, properties)
  return () => Object.assign(target, before)
}

export const runInVirtualTime = async (effect) => {
  let [now, tasks, steps] = [0, [], 0]
  const timers = new Set<any>()
  /** How many Promises the fibers wait for, and how many of those wait for the clock in turn. */
  let [awaited, parked, changed] = [0, 0, () => {}]
  const scheduler = Scheduler.make((task) => tasks.push(task))
  const after = (millis, fire) => {
    const timer = { at: now + Math.ceil(millis), fire }
    if (Number.isFinite(timer.at)) timers.add(timer)
    return timer
  }
  const clock = {
    [Clock.ClockTypeId]: Clock.ClockTypeId,
    unsafeCurrentTimeMillis: () => now,
    unsafeCurrentTimeNanos: () => BigInt(now) * 1_000_000n,
    currentTimeMillis: Effect.sync(() => now),
    currentTimeNanos: Effect.sync(() => clock.unsafeCurrentTimeNanos()),
    after,
    wait: (millis) =>
      new Promise((resolve) => {
        parked++
        after(millis, () => resolve(parked--))
        changed()
      }),
    sleep: (duration) =>
      Effect.async((resume) => {
        const timer = after(Duration.toMillis(duration), () => resume(Effect.void))
        return Effect.sync(() => timers.delete(timer))
      }),
  }

  const step = () => {
    const ready = tasks
    tasks = []
    for (const task of ready) task()
    steps += ready.length + 1
    if (steps > MAX_STEPS_PER_INSTANT) throw new Error(`A fiber is spinning at ${now} ms.`)
    if (ready.length > 0) return
    let next: any
    for (const timer of timers) if (next === undefined || timer.at < next.at) next = timer
    if (next === undefined) throw new Error(`Every fiber is waiting for ever at ${now} ms.`)
    timers.delete(next)
    if (next.at > now) steps = 0
    now = next.at
    next.fire()
  }

  const onClock = effect.pipe(Effect.withClock(clock), Effect.locally(FiberRef.currentScheduler, scheduler))
  const fiber = Effect.runFork(onClock, { scheduler, immediate: false })
  const { then } = Promise.prototype
  const settled = () => {
    awaited--
    changed()
  }
  while (fiber.unsafePoll() === null) {
    // Only the fibers run until these are put back, so no other code meets them.
    const restores = [
      replace(globalThis, { setImmediate: (fire) => after(0, fire), clearImmediate: (timer) => timers.delete(timer) }),
      replace(Promise.prototype, {
        // biome-ignore lint/suspicious/noThenProperty: it stands in for the method of that name
        then(...callbacks) {
          const next = then.apply(this, callbacks)
          awaited++
          then.call(next, settled, settled)
          return next
        },
      }),
    ]
    try {
      while (fiber.unsafePoll() === null && awaited <= parked) step()
    } finally {
      for (const restore of restores) restore()
    }
    while (awaited > parked) {
      await new Promise<void>((resolve) => {
        changed = resolve
      })
    }
  }
  return Exit.getOrElse(fiber.unsafePoll(), (cause) => Effect.runSync(Effect.failCause(cause)))
}
