/** Whether, when and with which siblings a child is restarted. Pure. Times are milliseconds. */

/** Which children restart when one does: itself, all of them, or itself and those declared after it. */
export type Strategy = "one_for_one" | "one_for_all" | "rest_for_one"

/** When a child comes back: always, only after a failure, or never. */
export type Restart = "permanent" | "transient" | "temporary"

/** Whether a supervisor ends when one, or the last, of its significant children has ended for good. */
export type AutoShutdown = "never" | "any_significant" | "all_significant"

/** What a typed failure means: a fault that counts toward the intensity, one to wait out, or one that ends the tree. */
export type Severity = "crash" | "outage" | "fatal"

/** How a child's restarts are spaced. */
export interface Backoff {
  readonly min: number
  readonly max: number
  readonly factor: number
  readonly jitter: number
  readonly resetAfter: number
}

/** Whether a child that ended by itself comes back. */
export const comesBack = (restart: Restart, failed: boolean): boolean =>
  restart === "permanent" || (restart === "transient" && failed)

/** The children that a restart of `child` takes along, itself included, in start order. */
export const affected = <A>(strategy: Strategy, children: Iterable<A>, child: A): ReadonlyArray<A> => {
  if (strategy === "one_for_one") return [child]
  const all = [...children]
  return strategy === "one_for_all" ? all : all.slice(all.indexOf(child))
}

/** The times of the restarts within `period`, once one at `now` is added. */
export const spend = (window: ReadonlyArray<number>, now: number, period: number): ReadonlyArray<number> => [
  ...window.filter((at) => now - at <= period),
  now,
]

/** The wait before a restart that follows `streak` others. Jitter comes after the cap, so capped waits differ too. */
export const delay = (backoff: Backoff, streak: number, random: number): number =>
  backoff.min === 0
    ? 0
    : Math.round(Math.min(backoff.max, backoff.min * backoff.factor ** streak) * (1 + random * backoff.jitter))

/** Whether a supervisor ends, given that a significant child has ended for good. */
export const shutsDown = (mode: AutoShutdown, othersActive: () => boolean): boolean =>
  mode === "any_significant" || (mode === "all_significant" && !othersActive())

/** The faults of one child since it last ran well for long. */
export interface Faults {
  readonly count: number
  readonly kinds: ReadonlyArray<string>
}

/** No faults so far. */
export const noFaults: Faults = { count: 0, kinds: [] }

const MAX_KINDS = 8

/** Counts a fault. It is logged when it is of a new kind (numbers aside), or is the 2nd, 4th, 8th… in a row. */
export const tally = (faults: Faults, text: string): { readonly faults: Faults; readonly log: boolean } => {
  const kind = text.replace(/0x[0-9a-f]+|\d+/gi, "#")
  const count = faults.count + 1
  const isNew = faults.kinds.length < MAX_KINDS && !faults.kinds.includes(kind)
  return {
    faults: { count, kinds: isNew ? [...faults.kinds, kind] : faults.kinds },
    log: isNew || Number.isInteger(Math.log2(count)),
  }
}
