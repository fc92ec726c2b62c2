/** The state of one endpoint that outlives its connections, and the path that every call to it takes. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Watch from "../shared/watch.js"
import type { Fault } from "./classify.js"
import { RpcError } from "./error.js"
import * as Health from "./health.js"
import type { Meter } from "./metrics.js"
import type { EndpointSettings, Settings } from "./options.js"
import * as RateLimit from "./rateLimit.js"
import { type Client, malformed, type Request } from "./transport/jsonRpc.js"
import type { Call, ConnectionEvent, EndpointStatus, Reply } from "./types.js"

/** What the endpoints of a pool share. */
export interface Shared {
  readonly settings: Settings
  readonly now: () => number
  /** Notified when an endpoint's state changes. */
  readonly changes: Watch.Watch
  readonly publish: (event: ConnectionEvent) => void
}

/** A call that the pool makes to keep a connection or a subscription. */
type OwnCall<A> = Call<A> & Pick<Request, "onResult">

/** A slow endpoint is named this often at most. */
const SLOW_WARNING_EVERY = 60_000

/** One endpoint, as the pool's own parts see it. */
export class ManagedEndpoint {
  /** Notified when the connection falls under suspicion, or a reconnect is asked for. */
  readonly alarms: Watch.Watch = Watch.make()
  readonly limiter: RateLimit.Limiter
  /** How many times a reconnect was asked for. */
  reconnects = 0
  /** How many calls it has answered well, leaving out those that keep a connection or a subscription. */
  served = 0
  #health = Health.initial
  #state: EndpointStatus["state"] = "connecting"
  #client: Client | undefined
  #lastError: string | undefined
  #warnedAt = -Infinity
  readonly #counts = { calls: 0, failures: 0, missedLogs: 0 }

  constructor(
    readonly settings: EndpointSettings,
    readonly shared: Shared,
    readonly meter: Meter,
  ) {
    this.limiter = RateLimit.make({ rate: settings.rateLimit, concurrency: settings.concurrency }, shared.now)
  }

  get state(): EndpointStatus["state"] {
    return this.#state
  }

  get suspect(): boolean {
    return Health.isSuspect(this.#health)
  }

  status(): EndpointStatus {
    return {
      name: this.settings.name,
      transport: this.settings.kind,
      state: this.#state,
      latencyMillis: this.#health.latencyMillis,
      inFlight: this.limiter.load(),
      concurrency: this.limiter.concurrency(),
      ...this.#counts,
      lastError: this.#lastError,
    }
  }

  /** What ranks it: lower is better. */
  cost(): number {
    const usage = this.limiter.load() / this.limiter.concurrency()
    return Health.cost(this.#health, usage, this.limiter.delay(), this.shared.now())
  }

  /** Starts to serve calls over `client`. */
  attach(client: Client): void {
    this.#client = client
    this.#enter("up")
  }

  /** Stops serving calls. `problem` must be free of secrets. */
  detach(state: Exclude<EndpointStatus["state"], "up">, problem?: string): void {
    this.#client = undefined
    this.#lastError = problem ?? this.#lastError
    this.#enter(state)
  }

  /** Forgets the faults in a row, once the connection has answered a heartbeat. */
  clearSuspicion(): void {
    this.#health = { ...this.#health, streak: 0 }
  }

  requestReconnect(): void {
    this.reconnects++
    Watch.notify(this.alarms)
  }

  noteMissed(count: number): void {
    this.#counts.missedLogs += count
    this.meter.missed(count)
  }

  /** Counts a bad message that answered no call. */
  noteMalformed(detail: string): void {
    this.meter.malformed()
    this.#recordFailure(1, this.settings.scrub.text(detail))
  }

  /** A fault as callers see it: named, and without secrets. */
  error(method: string, fault: Fault): RpcError {
    const { name, scrub } = this.settings
    return new RpcError({
      ...fault,
      method,
      endpoint: name,
      detail: scrub.text(fault.detail),
      data: scrub.data(fault.data),
    })
  }

  /** One attempt, in its turn. A reply that waits to be parsed holds no slot. */
  call<A>(call: Call<A>): Effect.Effect<Reply<A>, RpcError> {
    const attempt = Effect.suspend(() => {
      if (this.#client) return this.#exchange(this.#client, call)
      const detail = `the endpoint is ${this.#state}${this.#lastError ? ` (${this.#lastError})` : ""}`
      return Effect.fail(this.error(call.method, { reason: "connection", detail, unprocessed: true }))
    })
    return Effect.map(Effect.flatten(this.limiter.run(attempt, () => this.#client === undefined)), (reply) => {
      this.served++
      return reply
    })
  }

  /** One attempt over a given connection, ahead of the queue. */
  callOver<A>(client: Client, call: OwnCall<A>): Effect.Effect<A, RpcError> {
    return Effect.map(Effect.flatten(this.limiter.runUrgently(this.#exchange(client, call))), (reply) => reply.value)
  }

  #enter(state: EndpointStatus["state"]): void {
    if (state === this.#state) return
    this.#state = state
    this.meter.up(state === "up")
    Watch.notify(this.shared.changes)
  }

  #recordFailure(weight: number, problem: string): void {
    this.#counts.failures++
    this.#lastError = problem
    this.#health = Health.failed(this.#health, weight, this.shared.now())
    if (this.suspect) Watch.notify(this.alarms)
  }

  /** Sends a call, and gives the Effect that reads its reply. */
  #exchange<A>(client: Client, call: OwnCall<A>): Effect.Effect<Effect.Effect<Reply<A>, RpcError>, RpcError> {
    const { settings, now } = this.shared
    const { method, params, onResult, beforeParsing = Effect.void } = call
    const maxBytes = Math.min(call.maxReplyBytes ?? Infinity, settings.maxReplyBytes)
    const timeout = call.timeoutMillis ?? Math.max(settings.attemptTimeout, call.totalTimeoutMillis ?? 0)
    return Effect.suspend(() => {
      const startedAt = now()
      this.#counts.calls++
      return client.exchange({ method, params, maxBytes, onResult, lazy: call.beforeParsing !== undefined }).pipe(
        Effect.interruptible,
        Effect.timeoutFail({
          duration: timeout,
          onTimeout: (): Fault => ({ reason: "timeout", detail: `no reply within ${timeout} ms` }),
        }),
        Effect.either,
        Effect.flatMap((raw) => {
          const millis = now() - startedAt
          const read = (reply: Either.Either<Reply<unknown>, Fault>): Effect.Effect<Reply<A>, RpcError> => {
            const checked = Either.flatMap(reply, ({ value, bytes }) =>
              Either.mapBoth(call.decode(value), { onLeft: malformed, onRight: (value) => ({ value, bytes }) }),
            )
            const outcome = this.#record(call, checked, startedAt, millis)
            return millis > settings.slowQuery ? Effect.zipRight(this.#warnSlow(method, millis), outcome) : outcome
          }
          if (Either.isLeft(raw)) return Effect.map(read(Either.left(raw.left)), Effect.succeed)
          const reply = raw.right
          return typeof reply === "function"
            ? Effect.succeed(Effect.flatMap(beforeParsing, () => read(reply())))
            : Effect.map(read(Either.right(reply)), Effect.succeed)
        }),
      )
    }).pipe(
      Effect.withSpan("chainwarden.rpc", {
        kind: "client",
        captureStackTrace: false,
        attributes: { "rpc.system": "jsonrpc", "rpc.method": method, "chainwarden.endpoint": this.settings.name },
      }),
    )
  }

  #record<A>(
    { method, isTrial }: Pick<Call<unknown>, "method" | "isTrial">,
    outcome: Either.Either<A, Fault>,
    startedAt: number,
    millis: number,
  ): Effect.Effect<A, RpcError> {
    this.meter.call(method, Either.isRight(outcome) ? "ok" : outcome.left.reason, millis)
    if (Either.isRight(outcome)) {
      this.#health = Health.succeeded(this.#health, method, millis)
      return Effect.succeed(outcome.right)
    }
    const fault = outcome.left
    const error = this.error(method, fault)
    const weight = Health.weightOf(method, fault)
    const mayBeQueryCap = isTrial === true && fault.code !== 429 && fault.httpStatus !== 429
    const busy = (fault.reason === "rate-limited" && !mayBeQueryCap) || fault.retryAfterMillis !== undefined
    if (busy) this.limiter.slowDown(startedAt, fault.retryAfterMillis)
    if (busy || weight > 0) this.#recordFailure(weight, `${method}: ${error.detail}`)
    return Effect.fail(error)
  }

  #warnSlow(method: string, millis: number): Effect.Effect<void> {
    const now = this.shared.now()
    if (now - this.#warnedAt < SLOW_WARNING_EVERY) return Effect.void
    this.#warnedAt = now
    return Effect.logWarning(`Slow query: ${method} took ${Math.round(millis)} ms on ${this.settings.name}.`)
  }
}
