/** Finds out what one endpoint can do, in some tens of read-only calls. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schedule from "effect/Schedule"
import type { RpcError } from "../rpc/error.js"
import type { Endpoint } from "../rpc/types.js"
import { toQuantity } from "../shared/hex.js"
import { type Header, read as readHeader } from "./header.js"
import { oldest } from "./logs/history.js"

/** What a probe found, or why it has no answer. */
export type Finding<A> = { readonly value: A } | { readonly problem: string }

/** What an endpoint that is up can do. */
export interface Findings {
  readonly client: Finding<string>
  readonly latencyMillis: number
  readonly head: Finding<{ readonly number: number; readonly ageSeconds: number }>
  readonly safe: Finding<number>
  readonly finalized: Finding<number>
  readonly logsByHash: Finding<true>
  /** The most blocks in one eth_getLogs, or null if it took the whole chain. */
  readonly maxBlockRange: Finding<number | null>
  readonly subscriptions: Readonly<Record<"newHeads" | "logs", Finding<true>>>
  /** The oldest block whose logs it serves. */
  readonly logsFrom: Finding<number>
  /** The oldest block whose state it serves. */
  readonly stateFrom: Finding<number>
}

/** It emits no logs, so that a query tests the width of a range and not the size of a reply. */
const NOBODY = `0x${"0".repeat(39)}1`

const PASSING: ReadonlyArray<RpcError["reason"]> = ["connection", "rate-limited"]

const found = <A>(probe: Effect.Effect<A, RpcError>): Effect.Effect<Finding<A>> =>
  Effect.match(probe, { onSuccess: (value) => ({ value }), onFailure: ({ detail }) => ({ problem: detail }) })

/** Whether a call is served. A passing fault is no answer either way. */
const works = (call: Effect.Effect<unknown, RpcError>): Effect.Effect<boolean, RpcError> =>
  Effect.catchIf(
    Effect.as(call, true),
    ({ reason }) => !PASSING.includes(reason),
    () => Effect.succeed(false),
  )

/** The value nearest to `far` that works, by halving. It fails if even `near` does not work. */
const reach = (
  near: number,
  far: number,
  attempt: (value: number) => Effect.Effect<unknown, RpcError>,
): Effect.Effect<number, RpcError> =>
  Effect.gen(function* () {
    yield* attempt(near)
    if (yield* works(attempt(far))) return far
    let [good, bad] = [near, far]
    while (Math.abs(bad - good) > 1) {
      const middle = Math.floor((good + bad) / 2)
      if (yield* works(attempt(middle))) good = middle
      else bad = middle
    }
    return good
  })

/** Probes an endpoint that is up, one call at a time. */
export const probe = (endpoint: Endpoint): Effect.Effect<Findings> =>
  Effect.gen(function* () {
    const patient: Endpoint = {
      ...endpoint,
      call: (call) =>
        Effect.retry(endpoint.call(call), {
          times: 4,
          schedule: Schedule.exponential(250),
          while: ({ reason }) => PASSING.includes(reason),
        }),
    }
    const ask = <A>(
      method: string,
      params: ReadonlyArray<unknown>,
      decode: (raw: unknown) => Either.Either<A, string>,
    ) => Effect.map(patient.call({ method, params, decode }), ({ value }) => value)
    const text = (raw: unknown) => (typeof raw === "string" ? Either.right(raw) : Either.left("the result is not text"))
    const list = (raw: unknown) =>
      Array.isArray(raw) ? Either.right(true as const) : Either.left("the result is no list")
    const header = (tag: string): Effect.Effect<Header, RpcError> =>
      ask("eth_getBlockByNumber", [tag, false], (raw) =>
        raw === null ? Either.left("no such block") : readHeader(raw),
      )
    const logs = (from: number, to: number) =>
      ask("eth_getLogs", [{ address: NOBODY, fromBlock: toQuantity(from), toBlock: toQuantity(to) }], list)
    const subscription = (...params: ReadonlyArray<unknown>): Effect.Effect<Finding<true>> =>
      endpoint.canSubscribe
        ? ask("eth_subscribe", params, text).pipe(
            Effect.tap((id) => Effect.ignore(ask("eth_unsubscribe", [id], Either.right))),
            Effect.as(true as const),
            found,
          )
        : Effect.succeed({ problem: "HTTP carries none" })

    const startedAt = yield* Clock.currentTimeMillis
    const latest = yield* Effect.either(header("latest"))
    const now = yield* Clock.currentTimeMillis
    const atHead = <A>(use: (head: Header) => Effect.Effect<A, RpcError>) => found(Effect.flatMap(latest, use))
    const tagged = (tag: string) => found(Effect.map(header(tag), ({ number }) => number))
    const logsFrom = yield* atHead(({ number }) =>
      // Some nodes refuse the blocks that they have pruned. Others answer that those have no logs.
      Effect.flatMap(
        reach(number, 0, (block) => logs(block, block)),
        (first) => oldest(patient, first, number),
      ),
    )
    return {
      client: yield* found(Effect.map(ask("web3_clientVersion", [], text), (name) => name.slice(0, 100))),
      latencyMillis: now - startedAt,
      head: yield* atHead(({ number, timestamp }) =>
        Effect.succeed({ number, ageSeconds: Math.max(0, Math.round(now / 1000 - timestamp)) }),
      ),
      safe: yield* tagged("safe"),
      finalized: yield* tagged("finalized"),
      logsByHash: yield* atHead(({ hash }) => ask("eth_getLogs", [{ address: NOBODY, blockHash: hash }], list)),
      subscriptions: {
        newHeads: yield* subscription("newHeads"),
        logs: yield* subscription("logs", { address: NOBODY }),
      },
      logsFrom,
      maxBlockRange: yield* atHead(({ number }) => {
        // A range that reaches into pruned history fails for another reason than its width.
        const all = number + 1 - ("value" in logsFrom ? logsFrom.value : 0)
        const widest = reach(1, all, (width) => logs(number + 1 - width, number))
        return Effect.map(widest, (width) => (width === all ? null : width))
      }),
      stateFrom: yield* atHead(({ number }) =>
        // A node that has pruned the rest may still hold the state of block 0.
        reach(number, Math.min(1, number), (block) => ask("eth_getBalance", [NOBODY, toQuantity(block)], text)),
      ),
    }
  })
