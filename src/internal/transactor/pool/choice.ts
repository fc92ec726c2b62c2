/** Which hot account a send should try next. Nothing here does I/O. */
import type { Hex } from "../../shared/hex.js"
import type { Status } from "../service.js"

/** What a pool remembers of a hot account. Times are in milliseconds. */
export interface History {
  /** The number of the last send that chose it. */
  turn: number
  /** When it last failed a send for a reason of its own, such as its balance. */
  failedAt: number
  /** Its lowest unmined nonce, and since when that has been so. */
  front: { readonly nonce: number; readonly since: number } | undefined
}

/** A hot account as it stands. */
export interface Candidate {
  readonly address: Hex
  readonly history: History
  /** Undefined while its transactor starts. */
  readonly status: Pick<Status, "pending" | "oldest"> | undefined
  /** How many calls are using it. */
  readonly users: number
}

/** The history of an account that has sent nothing. */
export const newHistory = (): History => ({ turn: 0, failedAt: Number.NEGATIVE_INFINITY, front: undefined })

/** An account's `front`, brought up to date. */
export const frontOf = ({ history, status }: Candidate, now: number): History["front"] => {
  const nonce = status?.oldest[0]?.nonce
  if (nonce === undefined) return undefined
  return history.front?.nonce === nonce ? history.front : { nonce, since: now }
}

/**
 * The best account: one that is not stuck, then one that has not failed within `resendAfter`, then the least busy, then
 * the least recently used. A stuck one comes last, as it would take the send and hold it, where a poor one refuses it.
 */
export const best = (candidates: ReadonlyArray<Candidate>, now: number, resendAfter: number): Candidate | undefined => {
  const costs = ({ history, status, users }: Candidate): ReadonlyArray<number> => [
    Number(status?.oldest[0]?.problem !== undefined || now - (history.front?.since ?? now) > 2 * resendAfter),
    Number(now - history.failedAt < resendAfter),
    (status?.pending ?? 0) + users,
    history.turn,
  ]
  const compare = (a: Candidate, b: Candidate): number => {
    const theirs = costs(b)
    return (
      costs(a)
        .map((cost, at) => cost - (theirs[at] ?? 0))
        .find((difference) => difference !== 0) ?? 0
    )
  }
  return [...candidates].sort(compare)[0]
}
