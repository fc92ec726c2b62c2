/** Holds the jobs of a signal's task to their promises. Jobs have no order, so it judges which work stands. */
import { Task } from "chainwarden"
import { Effect, Option } from "effect"

/** What a job is about: a block, a log, or a transaction, which keeps its job when it is mined again. */
export const subjectOf = (signal, log) => (signal.keyedBy === "transaction" ? log.transactionHash : log.key)

export const makeJobJudge = (signal, { plan, history, trace, check }) => {
  const { name } = signal
  const standing = new Set()
  /** By job key, the subjects that the present process has worked on. */
  const touched = new Map()
  /** The subjects whose outcome a process did not live to store. Their work may be repeated, and is not undone. */
  const cutOff = new Set()
  // A worker that cannot reach the store loses its lease, and its job runs again.
  const mayRepeat = (subject) => cutOff.has(subject) || plan.storeFaults > 0 || plan.fullDisks > 0

  const dueUpTo = (tip) =>
    signal.every
      ? history.canonical.slice(1, tip.number + 1).flatMap(({ number, hash }) => (number % signal.every ? [] : [hash]))
      : history.wanted(signal.source, tip).map((log) => subjectOf(signal, log))

  return {
    ran: (subject, job, block) => {
      trace(`${name} ran ${subject}`)
      check(history.highest() - block.number >= signal.margin, `${name} ran ${subject} inside its margin`)
      check(!standing.has(subject) || mayRepeat(subject), `${name} ran ${subject} again`)
      standing.add(subject)
      touched.set(job.key, subject)
    },

    undone: (subject, job) => {
      trace(`${name} undid ${subject}`)
      check(standing.delete(subject) || mayRepeat(subject), `${name} undid ${subject}, which did not stand`)
      touched.set(job.key, subject)
    },

    /** Looks, before a process starts, for the jobs that the last one left running. */
    restarted: Effect.gen(function* () {
      for (const [key, subject] of touched) {
        if (Option.getOrUndefined(yield* Task.get(name, key))?.state === "running") cutOff.add(subject)
      }
      touched.clear()
    }),

    /** What is still wrong. The work of the blocks after `tip` may still be to come. */
    differences: (tip) => {
      const canonical = new Set(dueUpTo(history.head()))
      return [
        ...dueUpTo(tip).flatMap((subject) => (standing.has(subject) ? [] : [`${name} lost ${subject}`])),
        ...[...standing].flatMap((one) => (canonical.has(one) || cutOff.has(one) ? [] : [`${name} kept false ${one}`])),
      ]
    },
  }
}
