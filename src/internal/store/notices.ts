/** Tells the workers of this process that a queue changed. */
import * as Effect from "effect/Effect"
import type { JobChange, Jobs, Notice } from "./job.js"

/** The watchers of a store's queues. A backend that hears of other processes' changes passes them to `notify`. */
export interface Notices {
  readonly watch: Jobs["watch"]
  readonly notify: (queue: string, notice: Notice) => void
}

/** Notices that nobody watches yet. */
export const make = (): Notices => {
  const watchers = new Map<string, Set<(notice: Notice) => void>>()
  return {
    watch: (queue, listener) =>
      Effect.acquireRelease(
        Effect.sync(() => void watchers.set(queue, (watchers.get(queue) ?? new Set()).add(listener))),
        () =>
          Effect.sync(() => {
            watchers.get(queue)?.delete(listener)
            if (watchers.get(queue)?.size === 0) watchers.delete(queue)
          }),
      ),
    notify: (queue, notice) => {
      for (const listener of [...(watchers.get(queue) ?? [])]) listener(notice)
    },
  }
}

/** The one notice that each queue gets for some changes. */
export const of = (changes: ReadonlyArray<JobChange>): ReadonlyMap<string, Notice> => {
  const notices = new Map<string, Notice>()
  for (const change of changes) {
    if (change._tag === "Retract") notices.set(change.queue, "retraction")
    else if (!notices.has(change.queue)) notices.set(change.queue, "work")
  }
  return notices
}
