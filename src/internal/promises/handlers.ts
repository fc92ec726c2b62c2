/** Async handlers as a listener's own. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { identity } from "effect/Function"
import type { AbiInput } from "../abi/types.js"
import { address as checkAddress } from "../shared/options.js"
import type { AnyHandlers, Callback } from "../sinks/handlers.js"
import { Delivery } from "../sinks/handlers.js"
import { call, runner, sqlOf } from "./border.js"
import type { Handler, HandlerContext, ListenOptions } from "./types.js"

const handle =
  <A>(handler: Handler<A>): Callback<A, Delivery> =>
  (value) =>
    Effect.gen(function* () {
      const delivery = yield* Delivery
      const sql = sqlOf(runner(yield* Effect.runtime<never>()))
      let open = true
      // A call that comes late would land in the commit of some other event.
      const check = () => {
        if (!open)
          throw new Error("The handler has ended, and its context with it. Await each call inside the handler.")
      }
      const tools: Omit<HandlerContext, "signal"> = {
        sql: async (statement, parameters) => {
          check()
          return sql(statement, parameters)
        },
        follow: (address, since) => {
          check()
          delivery.follow(Either.getOrThrowWith(checkAddress("address", address), identity), since)
        },
      }
      const close = Effect.sync(() => {
        open = false
      })
      yield* Effect.ensuring(
        call((signal) => handler(value, { ...tools, signal })),
        close,
      )
    })

/** What is not a function passes as it is, for the listener to refuse by name. */
const adapt = <A>(handler: Handler<A> | undefined): Callback<A, Delivery> | undefined =>
  typeof handler === "function" ? handle(handler) : handler

/** The options, with each of their functions as one that returns an Effect. */
export const effectful = (options: Partial<ListenOptions<AbiInput | undefined, string>>): AnyHandlers => {
  const { onUndecodable, crosscheck, signal: _, ...rest } = options
  return {
    ...rest,
    handler: adapt(options.handler),
    batchHandler: adapt(options.batchHandler),
    onRetract: adapt(options.onRetract),
    onUndecodable:
      typeof onUndecodable === "function" ? (log, problem) => call(() => onUndecodable(log, problem)) : onUndecodable,
    crosscheck:
      typeof crosscheck === "object" && crosscheck !== null
        ? { ...crosscheck, onMissingLog: adapt(crosscheck.onMissingLog) }
        : crosscheck,
  } as AnyHandlers
}
