/** What an endpoint's calls say of it, and how endpoints compare. Pure. */
import type { Fault } from "./classify.js"

/** The record of an endpoint's recent calls. */
export interface Health {
  readonly latencyMillis: number | undefined
  /** The summed weight of the faults since the last good reply. */
  readonly streak: number
  /** A count of faults that fades with time, as it stood at `penaltyAt`. */
  readonly penalty: number
  readonly penaltyAt: number
}

/** The record before any call. */
export const initial: Health = { latencyMillis: undefined, streak: 0, penalty: 0, penaltyAt: 0 }

const SUSPECT_AT = 6
const PENALTY_HALF_LIFE = 10_000
const MAX_PENALTY = 16
/** What one fresh fault counts for, in milliseconds of latency. */
const PENALTY_MILLIS = 500
/** Differences in latency well below this do not matter. */
const LATENCY_FLOOR = 20

/** Whether a call's time says more about the call than about the node. */
const isHeavy = (method: string): boolean =>
  /Logs$|Receipts$|^(trace|debug)_|^eth_(call|estimateGas|simulate)/.test(method)

const penaltyAt = (health: Health, now: number): number =>
  health.penalty * 0.5 ** (Math.max(0, now - health.penaltyAt) / PENALTY_HALF_LIFE)

/** How much a fault says against the endpoint. An error that is a fair answer to the call says nothing. */
export const weightOf = (method: string, fault: Pick<Fault, "reason" | "httpStatus">): number => {
  switch (fault.reason) {
    case "unauthorized":
      return SUSPECT_AT
    case "connection":
      return SUSPECT_AT / 2
    case "timeout":
      return isHeavy(method) ? 1 : SUSPECT_AT
    case "malformed-reply":
      return 1
    case "unknown":
      return (fault.httpStatus ?? 0) >= 500 ? 1 : 0
    default:
      return 0
  }
}

/** The record after a good reply. */
export const succeeded = (health: Health, method: string, millis: number): Health => ({
  ...health,
  streak: 0,
  latencyMillis: isHeavy(method) ? health.latencyMillis : (health.latencyMillis ?? millis) * 0.75 + millis * 0.25,
})

/** The record after a fault of some weight. */
export const failed = (health: Health, weight: number, now: number): Health =>
  weight === 0
    ? health
    : {
        ...health,
        streak: health.streak + weight,
        penalty: Math.min(MAX_PENALTY, penaltyAt(health, now) + 1),
        penaltyAt: now,
      }

/** Whether so much has gone wrong in a row that the connection should be tested now. */
export const isSuspect = (health: Health): boolean => health.streak >= SUSPECT_AT

/** Roughly how long a new call would take, given the share of slots in use and the wait for the rate. Lower is better. */
export const cost = (health: Health, usage: number, delayMillis: number, now: number): number =>
  ((health.latencyMillis ?? 0) + LATENCY_FLOOR + delayMillis) * (1 + usage) + penaltyAt(health, now) * PENALTY_MILLIS
