/** The checks of a warden's options. */
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { NAMES as CHAIN_NAMES, type ChainOptions } from "../chain/make.js"
import { type Checked, known, type Names, refuse } from "../shared/options.js"
import { SERVING_NAMES, THRESHOLD_NAMES } from "../status/options.js"
import type { Options } from "./types.js"

const NAMES: Names<Options> = {
  ...CHAIN_NAMES,
  store: true,
  signal: true,
  onLog: true,
  onAlarm: true,
  alarms: true,
  statusServer: true,
}

/** Refuses what is no AbortSignal, such as its controller. */
export const checkSignal = (signal: AbortSignal | undefined): Checked<void> =>
  signal === undefined || typeof signal?.addEventListener === "function"
    ? Either.void
    : refuse("signal", "it must be an AbortSignal, such as the signal of an AbortController.")

/** Checks the warden's own options, and gives those that are the chain's. */
export const check = (options: Options): Checked<ChainOptions> =>
  Either.gen(function* () {
    yield* known(options ?? null, NAMES)
    const { store, signal, onLog, onAlarm, alarms, statusServer, ...chain } = options
    yield* known(alarms, THRESHOLD_NAMES, "alarms")
    yield* known(statusServer, SERVING_NAMES, "statusServer")
    yield* checkSignal(signal)
    for (const [name, hook] of Object.entries({ onLog, onAlarm })) {
      if (hook !== undefined && typeof hook !== "function") yield* refuse(name, "it must be a function.")
    }
    if (store !== undefined && !Layer.isLayer(store)) {
      yield* refuse("store", "pass a store's layer, such as SqliteStore.layer({ filename }).")
    }
    return chain
  })
