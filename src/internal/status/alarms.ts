/** Decides when alarms are raised and cleared, and whether the program is ready. */

import { counted } from "../shared/words.js"
import type { Alarm, ChainStatus, ListenerStatus } from "./schema.js"
import { type Survey, shown } from "./survey.js"

/** When a condition becomes an alarm. */
export interface Thresholds {
  readonly stalledMillis: number
  readonly graceMillis: number
  readonly lagBlocks: number
}

/** An alarm that was just raised, or just cleared. */
export interface AlarmChange extends Alarm {
  readonly state: "raised" | "cleared"
}

/** Something that is amiss now. It is an alarm once it has lasted `holdMillis` with the same `progress`. */
interface Condition extends Omit<Alarm, "since"> {
  readonly holdMillis: number
  readonly progress?: string
}

interface Tracked extends Condition {
  readonly since: number
  readonly raised: boolean
}

/** The conditions at the last look, by kind and subject. */
export type State = ReadonlyMap<string, Tracked>

/** Before the first look. */
export const initial: State = new Map()

const keyOf = (kind: Alarm["kind"], subject: string): string => `${kind} ${subject}`
const isCutOff = (chain: ChainStatus): boolean => chain.endpoints.every(({ state }) => state !== "up")
const isActive = ({ state }: ListenerStatus): boolean => state !== "finished" && state !== "stopped"

const ofChain = (chain: ChainStatus, limits: Thresholds): Condition =>
  isCutOff(chain)
    ? {
        kind: "endpoints-down",
        subject: chain.path,
        message: `No endpoint of ${chain.name} is up.`,
        holdMillis: limits.graceMillis,
      }
    : {
        kind: "stalled",
        subject: chain.path,
        message: `The head of ${chain.name} ${chain.head === null ? "is unknown" : `stands at block ${chain.head}`}.`,
        holdMillis: limits.stalledMillis,
        progress: `${chain.head}`,
      }

function* ofListener(listener: ListenerStatus, limits: Thresholds, before: State): Iterable<Condition> {
  const { name, path: subject, behind, height, waitsFor } = listener
  if (behind !== 0 || listener.state === "failing") {
    const held = listener.state === "waiting" && waitsFor.length > 0 ? ` It waits for ${waitsFor.join(", ")}.` : ""
    yield {
      kind: "stalled",
      subject,
      message: height === null ? `"${name}" has not started.` : `"${name}" stands at block ${height}.${held}`,
      holdMillis: limits.stalledMillis,
      progress: `${height} ${listener.delivered} ${listener.retracted} ${listener.skipped} ${listener.parked}`,
    }
  }
  // It clears only at half the limit, so that a lag which hovers there does not raise it again and again.
  const limit = before.get(keyOf("lagging", subject))?.raised ? limits.lagBlocks / 2 : limits.lagBlocks
  if (listener.kind === "listener" && behind !== null && behind > limit) {
    const message = `"${name}" is ${counted(behind, "block")} behind.`
    yield { kind: "lagging", subject, message, holdMillis: limits.graceMillis }
  }
}

function* conditions(survey: Survey, limits: Thresholds, before: State): Iterable<Condition> {
  for (const chain of survey.chains) yield ofChain(chain, limits)
  for (const listener of survey.listeners.filter(isActive)) yield* ofListener(listener, limits, before)
  for (const { path, name, first } of survey.unmined) {
    yield {
      kind: "stalled",
      subject: path,
      message: shown(`Transaction ${first.nonce} of "${name}" is not mined. ${first.problem ?? ""}`.trim()),
      holdMillis: limits.stalledMillis,
      progress: `${first.nonce}`,
    }
  }
  for (const { path, address, wei } of survey.lowBalances ?? []) {
    const message = `${address} is low on funds: it has ${wei} wei. Fund it.`
    yield { kind: "low-balance", subject: path, message, holdMillis: limits.graceMillis }
  }
  for (const { name, dead } of survey.queues.filter((queue) => queue.dead > 0)) {
    yield {
      kind: "dead-letter",
      subject: name,
      message: `"${name}" has ${counted(dead, "dead letter")}.`,
      holdMillis: 0,
    }
  }
}

const alarmOf = ({ kind, subject, message, since }: Tracked): Alarm => ({ kind, subject, message, since })

/** The alarms that stand. */
export const active = (state: State): ReadonlyArray<Alarm> =>
  [...state.values()].filter((one) => one.raised).map(alarmOf)

/** Takes in one look at the program. */
export const step = (
  before: State,
  survey: Survey,
  limits: Thresholds,
  now: number,
): { readonly state: State; readonly changes: ReadonlyArray<AlarmChange> } => {
  // A tree that has stopped is empty, and that must not read as all being well again.
  if (survey.health === "down") return { state: before, changes: [] }
  const state = new Map<string, Tracked>()
  for (const condition of conditions(survey, limits, before)) {
    const key = keyOf(condition.kind, condition.subject)
    const last = before.get(key)
    const since = last !== undefined && last.progress === condition.progress ? last.since : now
    state.set(key, { ...condition, since, raised: now - since >= condition.holdMillis })
  }
  const only = (here: State, notThere: State, as: AlarmChange["state"]): Array<AlarmChange> =>
    [...here]
      .filter(([key, one]) => one.raised && !notThere.get(key)?.raised)
      .map(([, one]) => ({ ...alarmOf(one), state: as }))
  return { state, changes: [...only(before, state, "cleared"), ...only(state, before, "raised")] }
}

/** Why what the program has built from events may be out of date. It is ready if there is no reason. */
export const unready = (survey: Survey, alarms: ReadonlyArray<Alarm>, limits: Thresholds): ReadonlyArray<string> => {
  if (survey.tree.state !== "running") return [`The program is ${survey.tree.state}.`]
  const listeners = survey.listeners.filter((listener) => listener.kind === "listener" && isActive(listener))
  const isStalled = (path: string) => alarms.some(({ kind, subject }) => kind === "stalled" && subject === path)
  return [
    ...survey.chains.filter(isCutOff).map(({ name }) => `No endpoint of ${name} is up.`),
    ...listeners.flatMap(({ name, path, behind }) => {
      if (behind === null) return [`"${name}" has not started.`]
      if (behind > limits.lagBlocks) return [`"${name}" is ${counted(behind, "block")} behind.`]
      return isStalled(path) ? [`"${name}" is stalled.`] : []
    }),
  ]
}
