/** What a config file may hold. Keys have the names of the library's options. */
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Flags from "../usage/flags.js"
import { pathOf } from "./document.js"
import {
  either,
  FilterValue,
  type Form,
  formsOf,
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
const Rate = scalar([(text) => (/^\d+(\.\d+)?(e[+-]?\d{1,2})?$/i.test(text) ? Number(text) : undefined), "a number"])
const Address = scalar([
  (text) => (/^0x[\da-f]{40}$/i.test(text) ? text.toLowerCase() : undefined),
  "an address: 0x and 40 hex digits",
])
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
  rateLimit: optional(Rate),
  concurrency: optional(Whole),
  maxSubscriptions: optional(Whole),
  maxBlockRange: optional(Whole),
  maxResults: optional(Whole),
  maxAddresses: optional(Whole),
})

const Chain = mapping({
  endpoints: list(either(Text, Endpoint)),
  chainId: optional(Whole),
  reorgWindow: optional(Whole),
  tipDepth: optional(Whole),
  finalityFallback: optional(Whole),
  pollInterval: optional(Millis),
  heartbeat: optional(Millis),
  attemptTimeout: optional(Millis),
})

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
}

const common = {
  chain: optional(Text),
  address: optional(list(Address)),
  abi: optional(list(AbiSource)),
  contract: optional(Text),
  events: optional(list(Text)),
  args: optional(narrowing(named(FilterValue))),
  topics: optional(narrowing(list(FilterValue))),
  factory: optional(
    mapping({ address: list(Address), abi: list(AbiSource), event: Text, argument: Text, fromBlock: optional(Whole) }),
  ),
  checksum: optional(Switch),
  include: optional(list(word("blockTimestamp", "transaction", "receipt"))),
  fromBlock: optional(Block),
  toBlock: optional(Block),
  sink: optional(Sink),
  onError: optional(word("retry", "park", "skip", "fail")),
  backoff: optional(mapping({ min: optional(Millis), max: optional(Millis) })),
}

const delivering = {
  ...common,
  finalityMargin: optional(scalar(Flags.margin)),
  waitsFor: optional(list(either(Text, mapping({ name: Text, noMargin: optional(Switch) })))),
  crosscheck: optional(either(Switch, mapping(crosschecking))),
}

const Listener = mapping({ ...delivering, eager: optional(Switch) })
const Replay = mapping({
  ...delivering,
  chunkSize: optional(Whole),
  chunkSleep: optional(Millis),
  giveUpAfter: optional(Millis),
})
const Crosscheck = mapping({ ...common, ...crosschecking, giveUpAfter: optional(Millis) })

const Config = mapping({
  db: optional(Text),
  statusPort: optional(scalar(Flags.port)),
  statusHost: optional(Text),
  chains: named(Chain),
  listeners: optional(named(Listener)),
  replays: optional(named(Replay)),
  crosschecks: optional(named(Crosscheck)),
})

/** Every key that a config file may hold, with the forms of its value. */
export const keys: ReadonlyArray<Form> = formsOf(Config)

/** A config file, checked for its keys and types. */
export type Config = typeof Config.Type

/** A listener, a replay or a cross-check. */
export type Entry = typeof Listener.Type & typeof Replay.Type & typeof Crosscheck.Type

/** Where a webhook's calls go. */
export type Webhook = typeof Webhook.Type

/** Checks a document. A Left lists the problems, each with its path. */
export const decode = (document: unknown): Either.Either<Config, ReadonlyArray<string>> =>
  Either.mapLeft(ParseResult.decodeUnknownEither(Config)(document), (issue) =>
    ParseResult.ArrayFormatter.formatIssueSync(issue).map(
      ({ _tag, path, message }) => `${pathOf(path)}: ${_tag === "Missing" ? "it is missing." : message}`,
    ),
  )
