/** The pool's options, their defaults and their checks. */
import type { DurationInput } from "effect/Duration"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import type { UnionToIntersection } from "effect/Types"
import * as Options from "../shared/options.js"
import * as Address from "./address.js"
import { type Scrubber, scrubber } from "./secrets.js"
import type { Transport } from "./transport/socket.js"
import type { LogLimits } from "./types.js"

/** What can be said of any endpoint. */
export interface EndpointOptions {
  /** Its name in logs, metrics and the supervision tree. The default is its host. */
  readonly name?: string | undefined
  /** The most calls to start in a second. The pool goes slower by itself when the node asks it to. */
  readonly rateLimit?: number | undefined
  /** The most calls under way at once. The default is 16. */
  readonly concurrency?: number | undefined
  /** The most subscriptions on one socket. Further ones open another socket. */
  readonly maxSubscriptions?: number | undefined
  /** The most blocks in one eth_getLogs. */
  readonly maxBlockRange?: number | undefined
  /** The number of logs at which the node cuts a reply short without saying so. */
  readonly maxResults?: number | undefined
  /** The most addresses in one eth_getLogs. */
  readonly maxAddresses?: number | undefined
}

/** A node: a ws, wss, http or https URL or an IPC path, alone or with options, or a transport of your own. */
export type EndpointInput =
  | string
  | Redacted.Redacted<string>
  | (EndpointOptions & {
      readonly url: string | Redacted.Redacted<string>
      /** Sent with each HTTP call and each WebSocket handshake. */
      readonly headers?: Readonly<Record<string, string | Redacted.Redacted<string>>> | undefined
    })
  | (EndpointOptions & { readonly transport: Transport })

/** The endpoints of one chain, and how they are watched. */
export interface PoolOptions {
  readonly endpoints: ReadonlyArray<EndpointInput>
  /** Endpoints on any other chain are set aside. The default is the id of the first listed endpoint that answers. */
  readonly chainId?: number | bigint | undefined
  /** How long a connection or a subscription may be quiet before it is tested. `false` switches the tests off. */
  readonly heartbeat?: DurationInput | false | undefined
  /** Renews every subscription this often, however well it seems. */
  readonly resubscribeEvery?: DurationInput | undefined
  /** How long one attempt at one endpoint may take, once it is sent. A call with a longer `timeout` gets that long. */
  readonly attemptTimeout?: DurationInput | undefined
  /** How long a request goes on retrying after transient faults, or waiting for an endpoint to be up. */
  readonly retryFor?: DurationInput | undefined
  /** A call that takes longer than this is logged as a warning. */
  readonly slowQuery?: DurationInput | undefined
  /** The largest reply that is read, in bytes after decompression. */
  readonly maxReplyBytes?: number | undefined
}

/** The values of options that are left out. */
export const defaults: {
  readonly heartbeat: DurationInput
  readonly attemptTimeout: DurationInput
  readonly retryFor: DurationInput
  readonly slowQuery: DurationInput
  readonly maxReplyBytes: number
} = {
  heartbeat: "10 seconds",
  attemptTimeout: "30 seconds",
  retryFor: "30 seconds",
  slowQuery: "5 seconds",
  maxReplyBytes: 128 * 1024 * 1024,
}

/** The names of the pool's options. `check` lets others pass, as its callers take more options than these. */
export const NAMES: Options.Names<PoolOptions> = {
  endpoints: true,
  chainId: true,
  heartbeat: true,
  resubscribeEvery: true,
  attemptTimeout: true,
  retryFor: true,
  slowQuery: true,
  maxReplyBytes: true,
}

const OF_ENDPOINT: Options.Names<EndpointOptions> = {
  name: true,
  rateLimit: true,
  concurrency: true,
  maxSubscriptions: true,
  maxBlockRange: true,
  maxResults: true,
  maxAddresses: true,
}
const OF_URL = { url: true, headers: true, ...OF_ENDPOINT } as const
const OF_TRANSPORT = { transport: true, ...OF_ENDPOINT } as const

/** One endpoint's checked options. */
export interface EndpointSettings {
  readonly name: string
  /** Redacted, so that printing an endpoint prints no key. */
  readonly target: Redacted.Redacted<Address.Target>
  readonly kind: Address.Target["kind"]
  readonly scrub: Scrubber
  readonly rateLimit: number
  readonly concurrency: number
  readonly maxSubscriptions: number
  readonly logLimits: LogLimits
}

/** The pool's checked options. Times are in milliseconds, and what is switched off is infinite. */
export interface Settings {
  readonly endpoints: ReadonlyArray<EndpointSettings>
  readonly chainId: number | undefined
  readonly heartbeat: number
  readonly resubscribeEvery: number
  readonly attemptTimeout: number
  readonly retryFor: number
  readonly slowQuery: number
  readonly maxReplyBytes: number
}

const CONCURRENCY = 16
const MAX_ENDPOINTS = 100
/** Just under the longest string that V8 can hold. */
const MAX_REPLY_BYTES = 500 * 1024 * 1024

const count = (option: string, value: number | bigint | undefined): Options.Checked<number | undefined> =>
  value === undefined ? Either.right(undefined) : Options.integer(option, value, 1)

const period = (option: string, value: DurationInput | false | undefined): Options.Checked<number> =>
  value === undefined || value === false ? Either.right(Infinity) : Options.millis(option, value, 1)

const unused = (label: string, taken: ReadonlySet<string>): string => {
  let name = label
  for (let suffix = 2; taken.has(name); suffix++) name = `${label}-${suffix}`
  return name
}

const longForm = (input: EndpointInput): Exclude<EndpointInput, Address.Secret> =>
  typeof input !== "object" || input === null || Redacted.isRedacted(input) ? { url: input as Address.Secret } : input

const addressOf = (at: string, input: Exclude<EndpointInput, Address.Secret>): Options.Checked<Address.Address> => {
  const { url, headers, transport } = input as Partial<UnionToIntersection<typeof input>>
  return transport === undefined
    ? Either.flatMap(Options.known(input, OF_URL, at), () => Address.read(at, url ?? "", headers ?? {}))
    : Either.flatMap(Options.known(input, OF_TRANSPORT, at), () => Address.custom(`${at}.transport`, transport))
}

const checkEndpoint = (at: string, given: EndpointInput, taken: Set<string>): Options.Checked<EndpointSettings> =>
  Either.gen(function* () {
    const input = longForm(given)
    const address = yield* addressOf(at, input)
    if (String(input.name).includes("/")) yield* Options.refuse(`${at}.name`, "a name cannot be a URL or a path.")
    const name = input.name === undefined ? unused(address.label, taken) : yield* Options.name(`${at}.name`, input.name)
    taken.add(name)
    const rateLimit = input.rateLimit ?? Infinity
    if (typeof rateLimit !== "number" || !(rateLimit > 0)) {
      yield* Options.refuse(`${at}.rateLimit`, `${Options.quote(rateLimit)} is not a number of calls a second above 0.`)
    }
    return {
      name,
      target: Redacted.make(address.target),
      kind: address.target.kind,
      scrub: scrubber(address.secrets),
      rateLimit,
      concurrency: yield* Options.integer(`${at}.concurrency`, input.concurrency ?? CONCURRENCY, 1),
      maxSubscriptions: (yield* count(`${at}.maxSubscriptions`, input.maxSubscriptions)) ?? Infinity,
      logLimits: {
        maxBlockRange: yield* count(`${at}.maxBlockRange`, input.maxBlockRange),
        maxResults: yield* count(`${at}.maxResults`, input.maxResults),
        maxAddresses: yield* count(`${at}.maxAddresses`, input.maxAddresses),
      },
    }
  })

const checkEndpoints = (inputs: ReadonlyArray<EndpointInput>): Options.Checked<ReadonlyArray<EndpointSettings>> => {
  if (!Array.isArray(inputs) || inputs.length === 0 || inputs.length > MAX_ENDPOINTS) {
    return Options.refuse("endpoints", `give a list of 1 to ${MAX_ENDPOINTS} endpoints.`)
  }
  const stated = inputs.flatMap((input) => longForm(input).name ?? [])
  const taken = new Set(stated)
  const twice = stated.find((name, at) => stated.indexOf(name) !== at)
  return Either.flatMap(
    Either.all(inputs.map((input, at) => checkEndpoint(`endpoints[${at}]`, input, taken))),
    (all) =>
      twice === undefined
        ? Either.right(all)
        : Options.refuse("endpoints", `two endpoints are named ${Options.quote(twice)}. Give each a name of its own.`),
  )
}

/** Checks the options and fills in the defaults. */
export const check = (options: PoolOptions): Options.Checked<Settings> =>
  Either.all({
    endpoints: checkEndpoints(options.endpoints),
    chainId: count("chainId", options.chainId),
    heartbeat: period("heartbeat", options.heartbeat ?? defaults.heartbeat),
    resubscribeEvery: period("resubscribeEvery", options.resubscribeEvery),
    attemptTimeout: period("attemptTimeout", options.attemptTimeout ?? defaults.attemptTimeout),
    retryFor: Options.millis("retryFor", options.retryFor ?? defaults.retryFor),
    slowQuery: period("slowQuery", options.slowQuery ?? defaults.slowQuery),
    maxReplyBytes: Either.flatMap(
      Options.integer("maxReplyBytes", options.maxReplyBytes ?? defaults.maxReplyBytes, 1024),
      (bytes) =>
        bytes <= MAX_REPLY_BYTES
          ? Either.right(bytes)
          : Options.refuse("maxReplyBytes", `${bytes} is more than the most that can be read, ${MAX_REPLY_BYTES}.`),
    ),
  })
