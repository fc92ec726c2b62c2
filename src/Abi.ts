/** ABIs: loading them at run time, and using them to filter and decode logs. */
import type { FileSystem } from "@effect/platform/FileSystem"
import type { Abi } from "abitype"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Artifact } from "./internal/abi/load.js"
import * as Load from "./internal/abi/load.js"
import * as Selection from "./internal/abi/selection.js"
import type {
  AbiInput,
  ArgsFilter,
  ChainEvent,
  EventName,
  EventOf,
  FilterOptions,
  TopicsFilter,
} from "./internal/abi/types.js"
import { type Hex, readHex } from "./internal/shared/hex.js"
import { known, type OptionError } from "./internal/shared/options.js"

export { AbiError } from "./internal/abi/load.js"
export type { RawTopic } from "./internal/abi/types.js"
export type { Abi, AbiInput, ArgsFilter, Artifact, EventName, FilterOptions, TopicsFilter }

/** Which contract to take, where the sources hold several. */
export interface LoadOptions {
  /** `Name`, or `path:Name` where two contracts share a name. */
  readonly contract?: string | undefined
}

/**
 * Loads an ABI from files and signatures. Several contracts are merged unless `contract` picks one; of entries that
 * differ only in their parameters' names, the first stays, with a warning if they are events.
 *
 * @example
 * ```ts
 * import { Abi } from "chainwarden"
 *
 * const abi = Abi.load(["out/Vault.sol/Vault.json", "event Paused(address account)"])
 * ```
 */
export const load = (
  sources: string | ReadonlyArray<string>,
  options?: LoadOptions,
): Effect.Effect<Abi, Load.AbiError, FileSystem> =>
  Load.read(sources).pipe(
    Effect.tap((contracts) =>
      Effect.forEach(Load.warningsOf(contracts, options?.contract), (one) => Effect.logWarning(one)),
    ),
    Effect.flatMap((contracts) => Load.toAbi(contracts, options?.contract)),
  )

/** Loads one contract with its bytecode: the one that `contract` names, or else the only one that has bytecode. */
export const loadArtifact = (
  sources: string | ReadonlyArray<string>,
  options?: LoadOptions,
): Effect.Effect<Artifact, Load.AbiError, FileSystem> =>
  Effect.flatMap(Load.read(sources), (contracts) => Load.toArtifact(contracts, options?.contract))

/** Like `load`, for a file's text or parsed JSON that you already hold. */
export const parse = (content: unknown, options?: LoadOptions): Either.Either<Abi, Load.AbiError> =>
  Either.flatMap(Load.parse(content), (contracts) => Load.toAbi(contracts, options?.contract))

/** Like `loadArtifact`, for a file's text or parsed JSON that you already hold. */
export const parseArtifact = (content: unknown, options?: LoadOptions): Either.Either<Artifact, Load.AbiError> =>
  Either.flatMap(Load.parse(content), (contracts) => Load.toArtifact(contracts, options?.contract))

/** The name and arguments of each event in a union. */
export type Decoded<Event> =
  Event extends ChainEvent<infer Name, infer Args> ? { readonly eventName: Name; readonly args: Args } : never

/** A filter and decoder for logs that you fetch yourself. */
export interface Filter<Event> {
  /** Topics for eth_getLogs. They let every match through, and sometimes more. */
  readonly topics: Array<Array<Hex> | null>
  /** Whether a log is one of those selected. */
  readonly matches: (log: { readonly topics: ReadonlyArray<string> }) => boolean
  /** Decodes a log, or says why it does not decode. */
  readonly decode: (log: {
    readonly topics: ReadonlyArray<string>
    readonly data: string
  }) => Either.Either<Decoded<Event>, string>
}

const readTopics = (topics: ReadonlyArray<string>): ReadonlyArray<Hex> | undefined => {
  const read = topics.map((topic) => readHex(topic, 66))
  return read.every((topic) => topic !== undefined) ? read : undefined
}

/**
 * Prepares the filter and the decoder that a listener with the same options would use.
 *
 * @example
 * ```ts
 * import { Abi } from "chainwarden"
 * import { Either } from "effect"
 *
 * const transfers = Abi.filter({ abi: ["event Transfer(address indexed from, address indexed to, uint256 value)"] })
 * const { topics, decode } = Either.getOrThrow(transfers)
 * ```
 */
export const filter = <
  const abi extends AbiInput | undefined = undefined,
  names extends EventName<abi> = EventName<abi>,
>(
  options: FilterOptions<abi, names>,
): Either.Either<Filter<EventOf<abi, names>>, OptionError> =>
  Either.map(
    Either.flatMap(known(options, Selection.SELECTION), () => Selection.select(options)),
    (selection) => ({
      topics: selection.topics.map((allowed) => allowed && [...allowed]),
      matches: (log) => {
        const topics = readTopics(log.topics)
        return topics !== undefined && selection.matches({ topics })
      },
      decode: (log) => {
        const [topics, data] = [readTopics(log.topics), readHex(log.data)]
        if (topics === undefined || data === undefined) return Either.left("the log's topics or data are malformed")
        if (!selection.matches({ topics })) return Either.left("the log does not match the filter")
        const decoded = selection.decode({ topics, data })
        return "problem" in decoded
          ? Either.left(decoded.problem)
          : Either.right(decoded as Decoded<EventOf<abi, names>>)
      },
    }),
  )
