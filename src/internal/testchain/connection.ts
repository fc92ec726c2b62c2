/** One connection to a test node: JSON-RPC text in and out, and the subscriptions made over it. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import type { Closed, Link } from "../rpc/transport/socket.js"
import { answer, logFilter, syncStatus } from "./answer.js"
import type { Block, Transaction, View } from "./blockchain.js"
import * as Json from "./json.js"
import type { Call, Interceptor, Push, PushInterceptor, Reply } from "./types.js"

/** Something that happened to a node. */
export interface Change {
  readonly view: View
  readonly orphaned: ReadonlyArray<Block>
  readonly added: ReadonlyArray<Block>
  readonly tip: Block
  readonly submitted: ReadonlyArray<Transaction>
  readonly lagChanged: boolean
}

/** A subscription: the results that it pushes for a change. */
export type Feed = (change: Change) => ReadonlyArray<unknown>

const heads: Feed = ({ orphaned, added, tip }) =>
  (added.length === 0 && orphaned.length > 0 ? [tip] : added).map(Json.header)

const syncing: Feed = ({ view, lagChanged }) => {
  const status = syncStatus(view)
  return lagChanged ? [status && { syncing: true, status }] : []
}

/** The feed that the parameters of eth_subscribe ask for, or the node's refusal. */
const feedOf = ([kind, option]: ReadonlyArray<unknown>): Either.Either<Feed, Reply> => {
  switch (kind) {
    case "newHeads":
      return Either.right(heads)
    case "syncing":
      return Either.right(syncing)
    case "newPendingTransactions":
      return Either.right(({ view, submitted }) =>
        submitted.map((sent) => (option === true ? Json.transaction(sent, view.blockchain.chainId) : sent.hash)),
      )
    case "logs":
      return Either.map(logFilter(option ?? {}), (passes) => {
        const logsOf = (blocks: ReadonlyArray<Block>, removed: boolean) =>
          blocks.flatMap((block) => block.logs.filter(passes).map((log) => Json.log(log, removed)))
        return ({ orphaned, added }) => [...logsOf(orphaned, true), ...logsOf(added, false)]
      })
    default:
      return Either.left({
        error: { code: -32601, message: `no ${JSON.stringify(kind)} subscription in eth namespace` },
      })
  }
}

/** What a connection needs of its node. The settings are read at each use. */
export interface Host {
  readonly settings: {
    readonly latencyMillis: number
    readonly interceptor: Interceptor | undefined
    readonly pushInterceptor: PushInterceptor | undefined
  }
  readonly view: () => View
  readonly count: (method: string) => void
  readonly nextSubscriptionId: () => string
}

/** The node's end of a link. */
export interface Connection {
  readonly link: Link
  readonly subscriptions: Map<unknown, { readonly kind: string; readonly feed: Feed }>
  readonly announce: (change: Change) => void
  readonly freeze: () => void
  readonly close: (why: Closed) => void
}

/** A message on its way. Pushes meet their hook only as they leave, so its text is an Effect. */
interface Outgoing {
  readonly due: number
  readonly texts: Effect.Effect<ReadonlyArray<string>>
}

const replyText = (id: unknown, reply: Reply): string =>
  "text" in reply ? reply.text : JSON.stringify({ jsonrpc: "2.0", id: id ?? null, ...reply })

const refusal = (code: number, message: string): Reply => ({ error: { code, message } })

/** Opens a connection, which lasts until it is closed or its scope ends. */
export const connect = (host: Host, receive: (text: string) => void): Effect.Effect<Connection, never, Scope.Scope> =>
  Effect.gen(function* () {
    const clock = yield* Effect.clock
    const inbox = yield* Queue.unbounded<string>()
    const outbox = yield* Queue.unbounded<Outgoing>()
    const closed = yield* Deferred.make<Closed>()
    const subscriptions: Connection["subscriptions"] = new Map()
    let carrying = true

    const freeze = () => {
      carrying = false
      subscriptions.clear()
    }
    const close = (why: Closed) => {
      freeze()
      Deferred.unsafeDone(closed, Effect.succeed(why))
    }
    const post = (texts: Outgoing["texts"]) =>
      Queue.unsafeOffer(outbox, { due: clock.unsafeCurrentTimeMillis() + host.settings.latencyMillis, texts })

    const honest = (call: Call, lag: number | undefined): Reply => {
      if (call.method === "eth_unsubscribe") return { result: subscriptions.delete(call.params[0]) }
      if (call.method !== "eth_subscribe")
        return answer(lag === undefined ? host.view() : { ...host.view(), lag }, call)
      const feed = feedOf(call.params)
      if (Either.isLeft(feed)) return feed.left
      const id = host.nextSubscriptionId()
      if (carrying) subscriptions.set(id, { kind: String(call.params[0]), feed: feed.right })
      return { result: id }
    }

    const serve = (request: unknown): Effect.Effect<string> =>
      Effect.gen(function* () {
        const { id, method, params = [] } = isRecord(request) ? request : ({} as Record<string, unknown>)
        if (typeof method !== "string" || !Array.isArray(params))
          return replyText(id, refusal(-32600, "invalid request"))
        host.count(method)
        const call = { method, params }
        const next: Parameters<Interceptor>[1] = (options) => Effect.sync(() => honest(call, options?.lag))
        return replyText(id, yield* host.settings.interceptor?.(call, next) ?? next())
      })

    const respond = (text: string): Effect.Effect<string> => {
      const message = Either.try((): unknown => JSON.parse(text))
      if (Either.isLeft(message)) return Effect.succeed(replyText(null, refusal(-32700, "parse error")))
      return Array.isArray(message.right)
        ? Effect.map(Effect.forEach(message.right, serve), (replies) => `[${replies.join(",")}]`)
        : serve(message.right)
    }

    const pushTexts = (subscription: unknown, push: Push): Outgoing["texts"] =>
      Effect.map(
        Effect.suspend(() => host.settings.pushInterceptor?.(push) ?? Effect.succeed([push])),
        (pushes) =>
          pushes.map((one) =>
            "text" in one
              ? one.text
              : JSON.stringify({
                  jsonrpc: "2.0",
                  method: "eth_subscription",
                  params: { subscription, result: one.result },
                }),
          ),
      )

    /** A hook that throws would otherwise look like a node that hangs. */
    const fork = (work: Effect.Effect<unknown>) =>
      work.pipe(
        Effect.tapDefect((cause) => {
          close({ code: 1011, detail: `a test hook failed: ${Cause.squash(cause)}` })
          return Effect.logError("A TestChain hook failed", cause)
        }),
        Effect.interruptible,
        Effect.forkScoped,
      )

    const serveNext = Effect.flatMap(Queue.take(inbox), (text) =>
      fork(Effect.map(respond(text), (reply) => post(Effect.succeed([reply])))),
    )
    const deliverNext = Effect.gen(function* () {
      const { due, texts } = yield* Queue.take(outbox)
      const wait = due - (yield* Clock.currentTimeMillis)
      if (wait > 0) yield* Effect.sleep(wait)
      for (const text of yield* texts) if (carrying) receive(text)
    })
    yield* fork(Effect.scoped(Effect.forever(serveNext)))
    yield* fork(Effect.forever(deliverNext))
    yield* Effect.addFinalizer(() => Effect.sync(() => close({ code: 1000, detail: "closed by the client" })))

    return {
      link: { send: (text) => void (carrying && Queue.unsafeOffer(inbox, text)), closed: Deferred.await(closed) },
      subscriptions,
      announce: (change) => {
        for (const [id, { kind, feed }] of subscriptions) {
          for (const result of feed(change)) post(pushTexts(id, { kind, result }))
        }
      },
      freeze,
      close,
    }
  })
