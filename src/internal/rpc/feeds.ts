/** The subscriptions that readers want of one endpoint. They outlive its connections. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Watch from "../shared/watch.js"
import type { RpcError } from "./error.js"
import type { Reader } from "./types.js"
import { toJson } from "./wire.js"

/** One subscription, shared by all who asked for the same. It is over once it has no readers. */
export interface Feed {
  readonly params: ReadonlyArray<unknown>
  readonly readers: Set<Reader>
  /** The node has accepted it before, so a refusal now is a passing fault. */
  accepted: boolean
}

/** The wanted subscriptions. */
export interface Feeds {
  /** Notified when a feed begins or ends. */
  readonly changes: Watch.Watch
  readonly all: () => Iterable<Feed>
  readonly listen: (params: ReadonlyArray<unknown>, reader: Reader) => Effect.Effect<void, never, Scope.Scope>
  /** Ends a feed that the node will not serve. */
  readonly refuse: (feed: Feed, error: RpcError) => void
}

/** No subscriptions yet. */
export const make = (): Feeds => {
  const feeds = new Map<string, Feed>()
  const changes = Watch.make()
  const join = (params: ReadonlyArray<unknown>, reader: Reader): Feed => {
    const key = toJson(params)
    const feed = feeds.get(key) ?? { params, readers: new Set(), accepted: false }
    feeds.set(key, feed)
    feed.readers.add(reader)
    Watch.notify(changes)
    return feed
  }
  const leave = (feed: Feed, reader: Reader): void => {
    if (!feed.readers.delete(reader) || feed.readers.size > 0) return
    feeds.delete(toJson(feed.params))
    Watch.notify(changes)
  }
  return {
    changes,
    all: () => feeds.values(),
    listen: (params, reader) =>
      Effect.acquireRelease(
        Effect.sync(() => join(params, reader)),
        (feed) => Effect.sync(() => leave(feed, reader)),
      ),
    refuse: (feed, error) => {
      for (const reader of [...feed.readers]) {
        leave(feed, reader)
        reader.refuse(error)
      }
    },
  }
}
