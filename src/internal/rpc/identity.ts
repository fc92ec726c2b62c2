/** Which chain a pool is on. */
import * as Effect from "effect/Effect"
import * as Watch from "../shared/watch.js"

/** The choice of a chain id, which is made once. */
export interface Identity {
  readonly current: () => number | undefined
  /** Takes the id that the endpoint at `index` reports, and gives the pool's. */
  readonly propose: (index: number, chainId: number) => Effect.Effect<number>
  /** Notes that the endpoint at `index` failed to answer, so that nobody waits for it. */
  readonly abstain: (index: number) => void
}

/** How long an answer waits for those of endpoints that are listed before it. */
const GRACE = 2000

/** With no stated id, the first listed endpoint that answers in time decides, however quick the others are. */
export const make = (stated: number | undefined, size: number, changes: Watch.Watch): Identity => {
  const answers: Array<number | "awaited" | "none"> = Array.from({ length: size }, () => "awaited")
  let chosen = stated
  const settled = (): boolean => chosen !== undefined || typeof answers.find((answer) => answer !== "none") === "number"
  return {
    current: () => chosen,
    abstain: (index) => {
      if (answers[index] !== "awaited") return
      answers[index] = "none"
      Watch.notify(changes)
    },
    propose: (index, chainId) =>
      Effect.gen(function* () {
        answers[index] = chainId
        if (!settled()) yield* Effect.timeoutOption(Watch.until([changes], settled), GRACE)
        chosen ??= answers.find((answer) => typeof answer === "number") ?? chainId
        Watch.notify(changes)
        return chosen
      }),
  }
}
