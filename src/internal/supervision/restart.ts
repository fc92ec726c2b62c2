/** What a supervisor does when an attempt ends: nothing, a restart, or an end to itself or the tree. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Metric from "effect/Metric"
import * as Random from "effect/Random"
import * as Watch from "../shared/watch.js"
import * as Attempt from "./attempt.js"
import { classifyCause, explain, type Fault, SupervisionError } from "./error.js"
import * as Events from "./events.js"
import * as RestartPolicy from "./restartPolicy.js"
import * as State from "./state.js"
import * as Supervisor from "./supervisor.js"

const restarts = Metric.counter("chainwarden_child_restarts_total", {
  description: "Restarts of supervised children.",
  incremental: true,
})

/** Starts a child that has no attempt. */
export const start = (child: State.Child): void =>
  Attempt.begin(child, (attempt, exit) => Effect.flatMap(Random.next, (random) => settle(attempt, exit, random)))

/** Stops the dismissed members in reverse, then starts in order those that are due. A new failure replaces this job. */
const recover = (members: ReadonlyArray<State.Child>): Effect.Effect<void> =>
  Effect.gen(function* () {
    for (const child of members.toReversed()) {
      if (child.attempt?.dismissed) yield* Attempt.stop(child)
    }
    for (const child of members) {
      const wait = (child.pending?.due ?? 0) - State.now(child.supervisor)
      if (wait > 0) yield* Effect.sleep(wait)
      const pending = child.pending
      if (pending !== undefined && child.attempt === undefined) {
        child.restarts++
        start(child)
        restarts.pipe(Metric.tagged("child", child.label), Metric.tagged("reason", pending.reason)).unsafeUpdate(1, [])
      }
      yield* Watch.until([child.watch], () => child.pending === undefined)
    }
  })

const plan = (child: State.Child, fault: Fault | undefined, wait: number): void => {
  const supervisor = child.supervisor
  const due = State.now(supervisor) + wait
  // No sibling can depend on a child that has never started, so only that child is restarted.
  const strategy = child.starter === undefined ? supervisor.flags.strategy : "one_for_one"
  const own = fault === undefined ? "exit" : fault.severity === "outage" ? "outage" : "crash"
  for (const member of RestartPolicy.affected(strategy, supervisor.children.values(), child)) {
    if (member.attempt !== undefined) member.attempt.dismissed = true
    if (member.leaving || member.policy.restart === "temporary") continue
    member.pending = { due, reason: member === child ? own : (member.pending?.reason ?? "sibling") }
    State.emit(member, { _tag: "Restarting", nextAttempt: due })
  }
  const alone = supervisor.flags.strategy === "one_for_one"
  const lane: State.Lane = alone ? child : supervisor
  Supervisor.cancel(lane)
  lane.job = Supervisor.forkJob(child, recover(alone ? [child] : [...supervisor.children.values()]))
}

const giveUp = (child: State.Child, fault: Fault | undefined): Effect.Effect<void> => {
  const supervisor = child.supervisor
  const error = new SupervisionError({ reason: "gave-up", path: child.path, cause: fault?.error })
  Events.publish(supervisor.shared.events, {
    _tag: "GaveUp",
    error: error.message,
    path: State.pathOf(supervisor),
    time: State.now(supervisor),
  })
  Supervisor.halt(supervisor, Exit.fail(error), error)
  return Supervisor.rest(child)
}

const restart = (child: State.Child, fault: Fault | undefined, random: number): Effect.Effect<void> => {
  const supervisor = child.supervisor
  const isOutage = fault?.severity === "outage"
  if (!isOutage) {
    supervisor.window = RestartPolicy.spend(supervisor.window, State.now(supervisor), supervisor.flags.period)
    if (supervisor.window.length > supervisor.flags.intensity) return giveUp(child, fault)
  }
  // No intensity bounds an outage, so without a wait it would spin.
  const wait = Math.max(isOutage ? 1 : 0, RestartPolicy.delay(child.policy.backoff, child.streak++, random))
  plan(child, fault, wait)

  const { faults, log } = RestartPolicy.tally(child.faults, fault?.text ?? "")
  child.faults = faults
  if (!log) return Effect.void
  const times = faults.count > 1 ? ` (${faults.count} times in a row)` : ""
  if (fault === undefined) return Effect.logWarning(`${child.path} ended${times}, restarting in ${wait} ms.`)
  const line = `${child.path} failed${times}, restarting in ${wait} ms: ${explain(fault)}`
  return isOutage ? Effect.logWarning(line) : Effect.logError(line)
}

const report = (child: State.Child, what: string, fault: Fault | undefined): Effect.Effect<void> =>
  fault === undefined ? Effect.void : Effect.logError(`${child.path} ${what}: ${explain(fault)}`)

const failStart = (child: State.Child, fault: Fault): Effect.Effect<void> => {
  if (fault.severity === "fatal" && !child.late) child.supervisor.fatalAtStart = fault.error
  Attempt.answer(child, Exit.failCause(fault.cause))
  return Supervisor.rest(child)
}

const failTree = (child: State.Child, fault: Fault): Effect.Effect<void> => {
  const supervisor = child.supervisor
  const root = State.rootOf(supervisor)
  const error = new SupervisionError({ reason: "fatal", path: child.path, cause: fault.error })
  const isFirst = Supervisor.halt(root, Exit.fail(supervisor.typed && !child.late ? fault.error : error), error)
  Supervisor.cancel(supervisor)
  const rested = Supervisor.rest(child)
  return isFirst ? rested : Effect.zipRight(report(child, "failed too", fault), rested)
}

const finish = (child: State.Child, fault: Fault | undefined): Effect.Effect<void> => {
  const supervisor = child.supervisor
  const rested = Supervisor.rest(child)
  if (child.policy.significant) {
    const failure =
      fault && new SupervisionError({ reason: "significant-failed", path: child.path, cause: fault.error })
    supervisor.concluded = { failure: supervisor.concluded?.failure ?? failure }
    Supervisor.conclude(supervisor)
  }
  return Effect.zipRight(report(child, "failed, and is temporary", fault), rested)
}

const faultOf = (attempt: State.Attempt, exit: Exit.Exit<unknown, unknown>): Fault | undefined => {
  if (Exit.isSuccess(exit) || (attempt.dismissed && Cause.isInterruptedOnly(exit.cause))) return undefined
  const fatal = attempt.inner?.fatalAtStart
  return classifyCause(exit.cause, (error) =>
    fatal !== undefined && Cause.originalError(error) === Cause.originalError(fatal)
      ? "fatal"
      : attempt.child.policy.classify(error),
  )
}

const resetBackoffIfRecovered = ({ child, readyAt, degraded, proven }: State.Attempt): void => {
  const uptime = readyAt === undefined || degraded ? -1 : State.now(child.supervisor) - readyAt
  const lasted = uptime >= child.policy.backoff.resetAfter
  if (lasted || proven) child.streak = 0
  // Only uptime resets the log's count: a child that flaps calls `healthy` between any two faults.
  if (lasted) child.faults = RestartPolicy.noFaults
}

/** Acts on the end of an attempt in one synchronous step, and returns the logging and clean-up that remain. */
const settle = (attempt: State.Attempt, exit: Exit.Exit<unknown, unknown>, random: number): Effect.Effect<void> => {
  const child = attempt.child
  const fault = faultOf(attempt, exit)
  const unwanted = attempt.dismissed || child.supervisor.outcome !== undefined
  child.attempt = undefined
  resetBackoffIfRecovered(attempt)
  if (fault === undefined) State.emit(child, { _tag: attempt.dismissed ? "Stopped" : "Ended" })
  else {
    child.lastError = fault.text
    State.emit(child, { _tag: "Failed", severity: fault.severity, error: fault.text })
  }

  const waitsItOut = fault?.severity === "outage" && child.policy.restart !== "temporary"
  if (fault !== undefined && child.starter !== undefined && !unwanted && !waitsItOut) return failStart(child, fault)
  if (fault?.severity === "fatal") return failTree(child, fault)
  if (unwanted) {
    const rested = child.pending === undefined ? Supervisor.rest(child) : Effect.void
    return Effect.zipRight(report(child, "failed while stopping", fault), rested)
  }
  const ignored = fault === undefined && attempt.readyAt === undefined
  if (ignored) return Supervisor.rest(child)
  return RestartPolicy.comesBack(child.policy.restart, fault !== undefined)
    ? restart(child, fault, random)
    : finish(child, fault)
}
