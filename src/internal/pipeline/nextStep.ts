/** What the processor does next. Pure. */

/** All that the choice depends on. */
export interface Situation {
  /** The journal has been compared with the chain since the last reorg. */
  readonly isReconciled: boolean
  /** The followed addresses are those of the factory that is configured now. */
  readonly followsFactory: boolean
  readonly isFetcherPaused: boolean
  /** Blocks that are done have entries in doubt. */
  readonly hasOverdue: boolean
  readonly hasParked: boolean
  readonly hasMissing: boolean
  readonly hasPushed: boolean
  /** The first segment in the buffer. */
  readonly segment: { readonly to: number; readonly recovered?: unknown } | undefined
  /** The highest block that the coordinator allows. */
  readonly limit: number
  /** Every block that is done has been cross-checked, or none needs to be. */
  readonly isChecked: boolean
  readonly isAtEnd: boolean
}

/** One step of the processor. */
export type Step =
  | "reconcile"
  | "adopt-factory"
  | "start-over"
  | "redeliver-overdue"
  | "redeliver-parked"
  | "deliver-missing"
  | "deliver-segment"
  | "deliver-pushed"
  | "finish"

/** The next step, if there is anything to do. A reorg comes before all else. */
export const nextStep = (now: Situation): Step | undefined => {
  if (!now.isReconciled) return "reconcile"
  if (!now.followsFactory) return "adopt-factory"
  if (now.isFetcherPaused) return "start-over"
  if (now.hasOverdue) return "redeliver-overdue"
  if (now.hasParked) return "redeliver-parked"
  if (now.hasMissing) return "deliver-missing"
  // A segment that is cross-checked already would mark all before it as checked, so it waits until they are.
  const { segment } = now
  if (segment && segment.to <= now.limit && (now.isChecked || !segment.recovered)) return "deliver-segment"
  if (now.hasPushed) return "deliver-pushed"
  return now.isAtEnd && now.isChecked ? "finish" : undefined
}
