/** The flags that several commands share. This file is loaded for `--help`, so it imports little. */
import * as HelpDoc from "@effect/cli/HelpDoc"
import * as Options from "@effect/cli/Options"
import * as ValidationError from "@effect/cli/ValidationError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Parse from "./parse.js"

/** A flag that may be left out, read by `parse`. `expected` completes the sentence "It must be …". */
export const parsed = <A>(
  name: string,
  placeholder: string,
  description: string,
  [parse, expected]: readonly [(text: string) => A | undefined, string],
): Options.Options<A | undefined> =>
  Options.text(name).pipe(
    Options.withPseudoName(placeholder),
    Options.withDescription(description),
    Options.optional,
    Options.mapEffect((given) => {
      if (Option.isNone(given)) return Effect.succeed(undefined)
      const value = parse(given.value.trim())
      const problem = `--${name}: ${JSON.stringify(given.value)} is not valid. It must be ${expected}.`
      return value === undefined ? Effect.fail(ValidationError.invalidValue(HelpDoc.p(problem))) : Effect.succeed(value)
    }),
  )

/** A flag of free text that may be left out. */
export const text = (name: string, placeholder: string, description: string): Options.Options<string | undefined> =>
  parsed(name, placeholder, description, [(value) => value || undefined, "text that is not empty"])

/** A flag that may be given any number of times. */
export const many = (name: string, placeholder: string, description: string): Options.Options<Array<string>> =>
  Options.text(name).pipe(Options.withPseudoName(placeholder), Options.withDescription(description), Options.repeated)

/** A flag without a value. */
export const toggle = (name: string, description: string): Options.Options<boolean> =>
  Options.boolean(name).pipe(Options.withDescription(description))

/** A block, with the words that describe one. */
export const block = [Parse.block, "a block number, earliest, latest, safe, finalized or latest-N"] as const

/** A whole number, with the words that describe one. */
export const whole = [Parse.whole, "a whole number"] as const

/** A duration, with the words that describe one. */
export const duration = [Parse.millis, "a duration such as 500ms, 30s or 5m"] as const

/** Which network to read. */
export const network = {
  rpc: many("rpc", "URL", "An endpoint: ws, wss, http, https, or the path of an IPC socket. Give one or more."),
  chainId: parsed("chain-id", "N", "Set aside endpoints on any other chain.", whole),
}

/** Which logs to read. */
export const filter = {
  address: many("address", "ADDRESS", "A contract to follow. Default: any."),
  abi: many("abi", "FILE|SIGNATURE", "An ABI file or an event signature. Without one, logs are not decoded."),
  event: many("event", "NAME", "An event of the ABI, by name or signature. Default: all."),
}

/** Where the checkpoint is kept. */
export const db: Options.Options<string | undefined> = text(
  "db",
  "FILE",
  "Keep the checkpoint in this SQLite file, and go on from it.",
)

/** The flags of `tail` and `replay`. */
export const reading = {
  ...network,
  ...filter,
  fromBlock: parsed("from-block", "BLOCK", "The first block, unless there is a checkpoint.", block),
  db,
  name: text("name", "NAME", 'The name of the checkpoint, so that several can share a store. Default: "default".'),
  out: text("out", "FILE", "Append to this file, not to stdout. With --db, each line is written exactly once."),
  finalityMargin: parsed("finality-margin", "N|safe|finalized", "How far to stay behind the head. Default: 0.", [
    Parse.margin,
    "a number of blocks, safe or finalized",
  ]),
  reorgWindow: parsed("reorg-window", "N", "The deepest reorg that can be retracted. Default: 256.", whole),
  crosscheck: toggle("crosscheck", "Read every block from every endpoint, and add the logs that one left out."),
  eager: toggle("eager", "Write pushed logs at once, possibly out of order."),
  checksum: toggle("checksum", "Give addresses in args their EIP-55 letter case."),
  include: many("include", "FIELD", "Also fetch blockTimestamp, transaction or receipt."),
}

/** The flags of `replay`. */
export const replaying = {
  ...reading,
  toBlock: parsed("to-block", "BLOCK", "The last block. Default: the head at the start.", block),
  chunkSize: parsed("chunk-size", "N", "Blocks per query. By default it adapts.", whole),
  chunkSleep: parsed("chunk-sleep", "TIME", "Make one query at a time, and rest this long after each.", duration),
  giveUpAfter: parsed(
    "give-up-after",
    "TIME",
    "Fail once no endpoint has served for this long. Default: 30s.",
    duration,
  ),
}

/** The values of some flags. */
export type Values<Flags> = { readonly [Key in keyof Flags]: Flags[Key] extends Options.Options<infer A> ? A : never }
