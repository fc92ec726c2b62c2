/** Compares what another process has stored with the branch that this one believes. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { canonicalHash, findForkPoint } from "../chain/canonical.js"
import * as Chain from "../chain/forkChoice.js"
import type { BlockPointer } from "../chain/header.js"
import type { Tracker } from "../chain/tracker.js"
import * as Format from "../pipeline/format.js"
import type { Service as Store, StoreError } from "../store/service.js"

/** The blocks 0, 1, 2, 4, … below a height that the view holds, lowest first: a node that lags knows some of them. */
export const recentBlocks = (view: Chain.View, height: number): ReadonlyArray<BlockPointer> =>
  [64, 32, 16, 8, 4, 2, 1, 0].flatMap((depth) => {
    const hash = Chain.hashAt(view, height - depth)
    return hash === undefined ? [] : [{ number: height - depth, hash }]
  })

/** How far a listener's stored checkpoint lies on the canonical chain. Each run reads the store again. */
export const checkpointReader = (
  tracker: Tracker,
  store: Store,
  name: string,
): Effect.Effect<number | undefined, StoreError> => {
  const record = Format.PREFIX + name
  let last: { readonly key: string; readonly height: number | undefined } | undefined

  const confirm = (checkpoint: Format.Value): Effect.Effect<number | undefined, StoreError> =>
    Effect.gen(function* () {
      const { height, hash, origin, floor } = checkpoint
      if (height <= origin) return height
      if (hash === null && height <= Chain.settledHeight(tracker.view(), tracker)) return height
      if (hash !== null && (yield* canonicalHash(tracker, height)) === hash) return height
      const pointers = Either.getOrUndefined(Format.readPointers(yield* store.entries(record, Format.POINTER)))
      if (pointers === undefined) return undefined
      const best = yield* findForkPoint(
        tracker,
        pointers.filter(({ number }) => number <= height),
      )
      if (hash === null && best === pointers.findLast(({ number }) => number <= height)) return height
      return best?.number ?? (floor === origin ? origin : undefined)
    })

  return Effect.gen(function* () {
    const stored = Option.getOrUndefined(yield* store.read(record))
    const checkpoint = stored && Either.getOrUndefined(Format.readValue(stored.value))
    if (stored === undefined || checkpoint === undefined) return undefined
    const view = tracker.view()
    const key = `${stored.value} ${view.epoch} ${Math.min(Chain.height(view), checkpoint.height)}`
    if (last?.key !== key) last = { key, height: yield* confirm(checkpoint) }
    return last.height
  })
}
