/** Tells a new notification from another endpoint's copy of one that was delivered. */

/** What identifies a notification. */
export type Sighting =
  /** It happens once, so every later one with this key is a copy. */
  | { readonly _tag: "Once"; readonly key: string }
  /** It can be withdrawn and come back, as a log does. Each turn is delivered once. */
  | { readonly _tag: "Toggle"; readonly key: string; readonly present: boolean }
  /** Equal ones may recur. An endpoint's nth is a copy if another endpoint's nth came shortly before. */
  | { readonly _tag: "Recurring"; readonly key: string }

interface Entry {
  /** How many turns each endpoint has reported, by its index. */
  readonly turns: Array<number>
  delivered: number
  deliveredAt: number
}

/** At least this many of the newest keys are remembered, and at most twice as many. */
const REMEMBERED = 50_000
/** An equal notification that comes this much later is a new one. */
const RECURS_AFTER = 30_000

const nextTurn = (sighting: Sighting, turn: number): number => {
  if (sighting._tag === "Once") return 1
  if (sighting._tag === "Recurring") return turn + 1
  // Odd turns are arrivals and even ones are withdrawals.
  if (sighting.present) return turn % 2 === 1 ? turn : turn + 1
  return turn % 2 === 1 ? turn + 1 : Math.max(turn, 2)
}

/** A memory of sightings. It answers whether one from the endpoint at `index` is to be delivered. */
export const make = (remembered = REMEMBERED): ((sighting: Sighting, index: number, now: number) => boolean) => {
  let young = new Map<string, Entry>()
  let old = new Map<string, Entry>()
  return (sighting, index, now) => {
    const known = young.get(sighting.key) ?? old.get(sighting.key)
    const current = known && !(sighting._tag === "Recurring" && now - known.deliveredAt >= RECURS_AFTER)
    const entry = current ? known : { turns: [], delivered: 0, deliveredAt: now }
    if (young.size >= remembered) [old, young] = [young, new Map()]
    young.set(sighting.key, entry)
    const turn = nextTurn(sighting, entry.turns[index] ?? 0)
    entry.turns[index] = turn
    if (turn <= entry.delivered) return false
    entry.delivered = turn
    entry.deliveredAt = now
    return true
  }
}
