/** A module of the user's as the handlers of a job. */
import { pathToFileURL } from "node:url"
import * as Effect from "effect/Effect"
import type { ChainEvent } from "../../ChainEvent.js"
import { call } from "../../internal/promises/border.js"
import { OptionError, quote } from "../../internal/shared/options.js"
import { advice } from "../../internal/shared/words.js"
import type { AnyHandlers } from "../../internal/sinks/handlers.js"
import { describe } from "../../internal/supervision/api.js"

type Exports = Readonly<Record<string, unknown>>

const OPTIONAL = ["onRetract", "onUndecodable"]

/** Calls an export that returns a value, a Promise or an Effect. */
const callback = (exported: unknown, name: string) =>
  typeof exported === "function"
    ? (event: ChainEvent): Effect.Effect<void, unknown> => call((signal) => exported(event, { name, signal }))
    : undefined

/** Imports a module for the listener `name`. */
export const load = (name: string, path: string): Effect.Effect<AnyHandlers, OptionError> =>
  Effect.gen(function* () {
    const refuse = (problem: string) => new OptionError({ option: "sink.module", problem: `${quote(path)} ${problem}` })
    const module: Exports = yield* Effect.tryPromise({
      try: () => import(pathToFileURL(path).href),
      catch: (error) => refuse(`cannot be loaded: ${describe(error)}`),
    })
    // The exports of a CommonJS module are properties of its default export.
    const exports: Exports = { ...(module.default as Exports | undefined), ...module }
    const handler = callback(exports.handler ?? module.default, name)
    if (handler === undefined) return yield* refuse('exports no function as "handler" or as its default.')
    const missing = OPTIONAL.filter((key) => !(key in exports))
    const misspelt = Object.keys(exports).find((key) => /^on.{4}/i.test(key) && advice(key, missing) !== "")
    if (misspelt !== undefined) {
      return yield* refuse(`exports ${quote(misspelt)}, which is never called.${advice(misspelt, missing)}`)
    }
    const wrong = OPTIONAL.find((key) => key in exports && typeof exports[key] !== "function")
    if (wrong !== undefined) return yield* refuse(`exports "${wrong}", which is not a function.`)
    return {
      handler,
      onRetract: callback(exports.onRetract, name),
      onUndecodable: callback(exports.onUndecodable, name),
    }
  })
