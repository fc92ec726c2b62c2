/** Runs benchmarks against the node of node.ts. */
import { Chain, MemoryStore, Supervision } from "chainwarden"
import { Effect, Layer, Logger, LogLevel } from "effect"
import { served } from "../support/served.js"

export const withNode = async (options, use) => {
  const node = await served(new URL("node.ts", import.meta.url), [JSON.stringify(options)])
  try {
    return await use(node)
  } finally {
    node.stop()
  }
}

export const onChain = (url, effect, store = MemoryStore.layer) =>
  Effect.scoped(effect).pipe(
    Effect.provide(Layer.provideMerge(Layer.merge(Chain.layer({ endpoints: [url] }), store), Supervision.layer())),
    Logger.withMinimumLogLevel(LogLevel.Warning),
    Effect.runPromise,
  )
