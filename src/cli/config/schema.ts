/**
 * What a config file may hold. Keys have the names of the library's options, and `KeysFor` ties them to its types: a new
 * option does not compile until it has a key here or is listed as an exception. This file only turns text into values of
 * the right type. Whether a value is in range is for the library's own checks to say.
 */
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import type * as Chain from "../../Chain.js"
import type * as CrossChecker from "../../CrossChecker.js"
import { address } from "../../internal/shared/options.js"
import type * as Listener from "../../Listener.js"
import type * as Replayer from "../../Replayer.js"
import type { EndpointInput } from "../../RpcPool.js"
import type { BackoffOptions } from "../../Supervision.js"
import * as Flags from "../usage/flags.js"
import { someText } from "../usage/spec.js"
import { pathOf } from "./document.js"
import {
  either,
  FilterValue,
  type Form,
  formsOf,
  type KeysFor,
  list,
  mapping,
  named,
  narrowing,
  oneKeyOf,
  optional,
  Switch,
  scalar,
  Text,
  word,
} from "./values.js"

const Whole = scalar(Flags.whole)
const Block = scalar(Flags.block)
const Millis = scalar(Flags.duration)
const millisOr = <const A>(words: Readonly<Record<string, A>>) => {
  const [[parse, expected], meanings] = [Flags.duration, new Map(Object.entries(words))]
  return scalar([
    (text) => meanings.get(text.toLowerCase()) ?? parse(text),
    [expected, ...meanings.keys()].join(", or "),
  ])
}
const Decimal = scalar([(text) => (/^\d+(\.\d+)?(e[+-]?\d{1,2})?$/i.test(text) ? Number(text) : undefined), "a number"])
const Address = scalar([(text) => Either.getOrUndefined(address("address", text)), "an address: 0x and 40 hex digits"])
/** A URL is refused: joined to a folder, it would no longer be known for one, and errors would show its key. */
const File = scalar([(text) => (text && !text.includes("://") ? text : undefined), "a path, and not a URL"])
const AbiSource = scalar([
  (text) => (text && !/^[\w+]+:\/\//.test(text) ? text : undefined),
  "an event signature or a path, and not a URL",
])
const Headers = named(scalar([(text) => (/^[ -~]+$/.test(text) ? text : undefined), "one line of ASCII text"]))

const Endpoint = mapping({
  url: Text,
  name: optional(Text),
  headers: optional(Headers),
  rateLimit: optional(Decimal),
  concurrency: optional(Whole),
  maxSubscriptions: optional(Whole),
  maxBlockRange: optional(Whole),
  maxResults: optional(Whole),
  maxAddresses: optional(Whole),
} satisfies KeysFor<Extract<EndpointInput, { url: unknown }>>)

const ChainEntry = mapping({
  endpoints: list(either(Text, Endpoint)),
  chainId: optional(Whole),
  reorgWindow: optional(Whole),
  tipDepth: optional(Whole),
  finalityFallback: optional(Whole),
  pollInterval: optional(Millis),
  heartbeat: optional(millisOr({ false: false })),
  resubscribeEvery: optional(Millis),
  attemptTimeout: optional(Millis),
  retryFor: optional(Millis),
  slowQuery: optional(Millis),
  maxReplyBytes: optional(Whole),
} satisfies KeysFor<Chain.Options, "name">)

const Webhook = mapping({
  url: scalar(Flags.httpUrl),
  secret: Text,
  headers: optional(Headers),
  attemptTimeout: optional(Millis),
})

const Sink = either(
  scalar([(text) => (text === "stdout" ? text : undefined), "stdout, or a mapping with file, webhook or module"]),
  oneKeyOf({ file: optional(File), webhook: optional(Webhook), module: optional(File) }),
)

const crosschecking = {
  batchBlocks: optional(Whole),
  delayBlocks: optional(Whole),
  pollInterval: optional(Millis),
  batchSleep: optional(Millis),
  endpoints: optional(list(Text)),
  ignoreLogs: optional(list(either(Text, mapping({ transactionHash: Text, logIndex: optional(Whole) })))),
} satisfies KeysFor<Listener.CrosscheckOptions>

const Factory = mapping({
  address: list(Address),
  abi: list(AbiSource),
  event: Text,
  argument: scalar([(text) => Flags.whole[0](text) ?? someText[0](text), someText[1]]),
  fromBlock: optional(Whole),
} satisfies KeysFor<Listener.Factory>)

const Backoff = mapping({
  min: optional(Millis),
  max: optional(Millis),
  factor: optional(Decimal),
  jitter: optional(Decimal),
  resetAfter: optional(Millis),
} satisfies KeysFor<BackoffOptions>)

const common = {
  chain: optional(Text),
  address: optional(list(Address)),
  abi: optional(list(AbiSource)),
  contract: optional(Text),
  events: optional(list(Text)),
  args: optional(narrowing(named(FilterValue))),
  topics: optional(narrowing(list(FilterValue))),
  factory: optional(Factory),
  checksum: optional(Switch),
  include: optional(list(word("blockTimestamp", "transaction", "receipt"))),
  fromBlock: optional(Block),
  toBlock: optional(Block),
  sink: optional(Sink),
  onError: optional(word("retry", "park", "skip", "fail")),
  backoff: optional(Backoff),
  shutdown: optional(millisOr({ brutal: "brutal", infinity: "infinity" })),
}

const delivering = {
  ...common,
  finalityMargin: optional(scalar(Flags.margin)),
  waitsFor: optional(list(either(Text, mapping({ name: Text, noMargin: optional(Switch) })))),
  lookAhead: optional(Whole),
  crosscheck: optional(either(Switch, mapping(crosschecking))),
}

/** The loader gives these their values: it takes the name from the entry's key, reads ABI files, and checks filters. */
type Loaded = "name" | "abi" | "args" | "topics"

/** These take functions or data of a program, or shape the calls of its functions. A file has `sink` in their place. */
type CodeOnly = "onRetract" | "onUndecodable" | "transactional"
type HandlerOnly = CodeOnly | "handler" | "batchHandler" | "batchSize"
type CrossCheckerOnly = CodeOnly | "onMissingLog" | "onOmission" | "seen"

// Every entry's `onError` takes "park", so that `conflicts` can say why only a listener may use it.
const ListenerEntry = mapping({
  ...delivering,
  eager: optional(Switch),
} satisfies KeysFor<Listener.Options<undefined, string>, Loaded | HandlerOnly>)

const ReplayEntry = mapping({
  ...delivering,
  chunkSize: optional(Whole),
  chunkSleep: optional(Millis),
  giveUpAfter: optional(Millis),
} satisfies KeysFor<Replayer.Options<undefined, string>, Loaded | HandlerOnly | "onError">)

const CrosscheckEntry = mapping({
  ...common,
  ...crosschecking,
  giveUpAfter: optional(Millis),
} satisfies KeysFor<CrossChecker.Options<undefined, string>, Loaded | CrossCheckerOnly | "onError">)

const Config = mapping({
  db: optional(Text),
  statusPort: optional(scalar(Flags.port)),
  statusHost: optional(Text),
  chains: named(ChainEntry),
  listeners: optional(named(ListenerEntry)),
  replays: optional(named(ReplayEntry)),
  crosschecks: optional(named(CrosscheckEntry)),
})

/** Every key that a config file may hold, with the forms of its value. */
export const keys: ReadonlyArray<Form> = formsOf(Config)

/** A config file, checked for its keys and types. */
export type Config = typeof Config.Type

/** A listener, a replay or a cross-check. */
export type Entry = typeof ListenerEntry.Type & typeof ReplayEntry.Type & typeof CrosscheckEntry.Type

/** Where a webhook's calls go. */
export type Webhook = typeof Webhook.Type

/** Checks a document. A Left lists the problems, each with its path. */
export const decode = (document: unknown): Either.Either<Config, ReadonlyArray<string>> =>
  Either.mapLeft(ParseResult.decodeUnknownEither(Config)(document), (issue) =>
    ParseResult.ArrayFormatter.formatIssueSync(issue).map(
      ({ _tag, path, message }) => `${pathOf(path)}: ${_tag === "Missing" ? "it is missing." : message}`,
    ),
  )
