/** Many calls over one socket: matches replies to calls by id, and notifications to subscriptions. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { classify, type Fault } from "../classify.js"
import type { Reply } from "../types.js"
import * as JsonRpc from "./jsonRpc.js"
import type { Closed, Transport } from "./socket.js"

/** A JSON-RPC client that also receives notifications. */
export interface Multiplexer extends JsonRpc.Client {
  readonly closed: Effect.Effect<Closed>
  /** Sends a subscription's notifications to `receive`, starting with any that came ahead of its id. */
  readonly route: (id: string | number, receive: (result: unknown) => void) => void
  readonly unroute: (id: string | number) => void
}

interface Pending {
  readonly request: JsonRpc.Request
  readonly resume: (outcome: Either.Either<Reply<unknown>, Fault>) => void
}

/** The most notifications that are held for an eth_subscribe that has no reply yet. */
const MAX_EARLY = 1000

/** The id at either end of a message that does not parse. */
const idIn = (text: string): number =>
  Number(
    (/^[^[]*?"id"\s*:\s*"?(\d+)\D/.exec(text.slice(0, 60)) ??
      /"id"\s*:\s*"?(\d+)"?\s*}\s*$/.exec(text.slice(-40)))?.[1],
  )

/** Opens a link. `onGarbage` hears of each bad message that cannot be blamed on a call. */
export const open = (
  transport: Transport,
  now: () => number,
  onGarbage: (detail: string) => void,
): Effect.Effect<Multiplexer, Closed, Scope.Scope> =>
  Effect.gen(function* () {
    const pending = new Map<number, Pending>()
    const routes = new Map<string, (result: unknown) => void>()
    let early: Array<readonly [id: string, result: unknown]> = []
    let [nextId, heardAt] = [1, now()]
    let ended: ((method: string) => Fault) | undefined

    const settle = (id: number, read: (request: JsonRpc.Request) => Either.Either<Reply<unknown>, Fault>): void => {
      const call = pending.get(id)
      if (call === undefined) return
      pending.delete(id)
      const outcome = read(call.request)
      if (Either.isRight(outcome)) call.request.onResult?.(outcome.right.value)
      if (call.request.onResult && !subscribing()) early = []
      call.resume(outcome)
    }
    const subscribing = (): boolean => [...pending.values()].some(({ request }) => request.onResult !== undefined)
    const failAll = (fault: (method: string) => Fault): void => {
      for (const id of [...pending.keys()]) settle(id, ({ method }) => Either.left(fault(method)))
    }

    const notify = ({ subscription, result }: JsonRpc.Message): void => {
      const id = typeof subscription === "string" || typeof subscription === "number" ? String(subscription) : undefined
      const receive = routes.get(id ?? "")
      if (id === undefined || result === undefined) onGarbage("a notification has no subscription or no result")
      else if (receive) receive(result)
      else if (early.length < MAX_EARLY && subscribing()) early.push([id, result])
    }

    /** An error without an id may concern any call under way, so all fail, and none is known to be unprocessed. */
    const refuseAll = (error: unknown): void => {
      const alone = pending.size === 1
      failAll((method) => {
        const fault = classify(method, error)
        if (alone) return fault
        return fault.unprocessed && fault.reason !== "method-unsupported"
          ? { ...fault, unprocessed: false }
          : JsonRpc.malformed(`an error came without an id: ${fault.detail}`)
      })
    }

    const dispatch = (message: JsonRpc.Message, bytes: number): void => {
      const id = JsonRpc.idOf(message)
      if (typeof message.method === "string" && isRecord(message.params)) notify(message.params)
      else if (id !== undefined) {
        settle(id, ({ method, maxBytes }) =>
          bytes > maxBytes ? Either.left(JsonRpc.oversized(maxBytes)) : JsonRpc.outcome(method, message, bytes),
        )
      } else if (JsonRpc.hasError(message)) refuseAll(message.error)
      else onGarbage("a message is neither a reply nor a notification")
    }

    const link = yield* transport.open((text) => {
      if (ended) return
      const messages = JsonRpc.parse(text)
      if (messages?.length) {
        heardAt = now()
        for (const message of messages) dispatch(message, text.length)
      } else if (pending.has(idIn(text)))
        settle(idIn(text), () => Either.left(JsonRpc.malformed("the reply is not whole JSON")))
      else onGarbage("a message is not a JSON object")
    })

    return {
      closed: link.closed,
      heardAt: () => heardAt,
      bytesRead: () => link.bytesRead?.() ?? 0,
      exchange: (request) =>
        Effect.async((resume) => {
          if (ended) return resume(Effect.fail({ ...ended(request.method), reason: "connection", unprocessed: true }))
          const id = nextId++
          const text = JsonRpc.encode(id, request)
          pending.set(id, { request, resume })
          link.send(text)
          return Effect.sync(() => pending.delete(id))
        }),
      route: (id, receive) => {
        routes.set(String(id), receive)
        for (const [to, result] of early) if (to === String(id)) receive(result)
      },
      unroute: (id) => void routes.delete(String(id)),
      abort: (fault) => {
        ended ??= fault
        routes.clear()
        failAll(fault)
      },
    }
  })
