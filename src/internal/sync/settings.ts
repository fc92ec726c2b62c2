/** The options that listeners, replayers and cross-checkers share, and their checked form. */
import type * as Duration from "effect/Duration"
import * as Either from "effect/Either"
import { hashText } from "../abi/hash.js"
import { type Selection, select } from "../abi/selection.js"
import type { AbiInput, FilterOptions as EventFilter, TopicsFilter } from "../abi/types.js"
import { type BlockRef, type Bound, bound } from "../chain/bounds.js"
import type { Service } from "../chain/coordinator/core.js"
import * as Registry from "../chain/coordinator/registry.js"
import type { Extra } from "../chain/extras.js"
import type { Hex } from "../shared/hex.js"
import type { Log } from "../shared/log.js"
import * as Options from "../shared/options.js"

/** An event that announces contracts to follow, such as a pair factory's `PairCreated`. */
export interface Factory {
  readonly address: string | ReadonlyArray<string>
  readonly abi: AbiInput
  /** The event's name or signature. */
  readonly event: string
  /** The argument that holds the new address, or a list of them: its name or its position. */
  readonly argument: string | number
  /** Where announcements begin, if that is before the listener's own `fromBlock`. */
  readonly fromBlock?: number | bigint | undefined
}

/** Which logs to read. */
export interface FilterOptions<Abi extends AbiInput | undefined, Name extends string> extends EventFilter<Abi, Name> {
  /** One contract or several. Default: any. */
  readonly address?: string | ReadonlyArray<string> | undefined
  /** Also follows the contracts that another event announces, each from the block of its announcement. */
  readonly factory?: Factory | undefined
  /** Fields of the event that cost calls. Each is fetched once per block. */
  readonly include?: ReadonlyArray<Extra> | undefined
}

/** How to read the same blocks again from every endpoint. */
export interface CrosscheckOptions {
  /** Blocks per query. Default 10. */
  readonly batchBlocks?: number | undefined
  /** How far to stay behind the head. Default 1. */
  readonly delayBlocks?: number | undefined
  /** The longest wait for a batch to fill. Default 3 seconds. */
  readonly pollInterval?: Duration.DurationInput | undefined
  /** A rest after each batch. Default: none. */
  readonly batchSleep?: Duration.DurationInput | undefined
  /** The names of the endpoints to ask. Default: all. */
  readonly endpoints?: ReadonlyArray<string> | undefined
  /** Logs never to report as missing: all those of a transaction, or one by its index. */
  readonly ignoreLogs?:
    | ReadonlyArray<string | { readonly transactionHash: string; readonly logIndex?: number | undefined }>
    | undefined
}

/** The names of `CrosscheckOptions`. */
export const CROSSCHECK: Options.Names<CrosscheckOptions> = {
  batchBlocks: true,
  delayBlocks: true,
  pollInterval: true,
  batchSleep: true,
  endpoints: true,
  ignoreLogs: true,
}

/** The values of `CrosscheckOptions` that are left out. */
export const crosscheckDefaults = { batchBlocks: 10, delayBlocks: 1, pollInterval: "3 seconds", batchSleep: 0 } as const

/** Everything that shapes a sync, before it is checked. */
export interface Input extends Registry.CoordinationOptions {
  readonly name: string
  readonly address?: string | ReadonlyArray<string> | undefined
  readonly abi?: AbiInput | undefined
  readonly events?: ReadonlyArray<string> | undefined
  readonly args?: unknown
  readonly topics?: TopicsFilter | undefined
  readonly checksum?: boolean | undefined
  readonly factory?: Factory | undefined
  readonly include?: ReadonlyArray<Extra> | undefined
  readonly fromBlock: BlockRef
  readonly toBlock?: BlockRef | undefined
  readonly eager?: boolean | undefined
  readonly crosscheck?: boolean | CrosscheckOptions | undefined
  readonly chunkSize?: number | undefined
  readonly chunkSleep?: Duration.DurationInput | undefined
  readonly giveUpAfter?: Duration.DurationInput | undefined
}

/** A checked `Factory`. */
export interface Announcer {
  readonly addresses: ReadonlySet<Hex>
  readonly selection: Selection
  readonly argument: string | number
  readonly fromBlock: number | undefined
  /** Changes with anything that decides which contracts it announces. */
  readonly fingerprint: string
}

/** Checked `CrosscheckOptions`. */
export interface Crosscheck {
  readonly batchBlocks: number
  readonly delayBlocks: number
  readonly intervalMillis: number
  readonly sleepMillis: number
  readonly endpoints: ReadonlyArray<string> | undefined
  readonly ignores: (log: Pick<Log, "transactionHash" | "logIndex">) => boolean
}

/** What runs a sync. A "crosschecker" reads all its blocks from every endpoint, and the others from one. */
export type Kind = "listener" | "replayer" | "crosschecker"

/** A checked `Input`. */
export interface Settings {
  readonly kind: Kind
  readonly name: string
  readonly service: Service
  readonly addresses: ReadonlySet<Hex> | undefined
  readonly selection: Selection
  readonly factory: Announcer | undefined
  readonly fingerprint: string
  readonly include: ReadonlyArray<Extra>
  readonly fromBlock: Bound
  readonly toBlock: Bound | undefined
  readonly eager: boolean
  readonly crosscheck: Crosscheck | undefined
  readonly chunkSize: number | undefined
  readonly chunkSleepMillis: number
  readonly giveUpMillis: number
}

const addressSet = (option: string, value: string | ReadonlyArray<string>): Options.Checked<ReadonlySet<Hex>> =>
  Either.map(Either.all([value].flat().map((one) => Options.address(option, one))), (all) => new Set(all))

const FACTORY: Options.Names<Factory> = { address: true, abi: true, event: true, argument: true, fromBlock: true }

const announcer = (factory: Factory): Options.Checked<Announcer> =>
  Either.gen(function* () {
    yield* Options.known(factory, FACTORY, "factory")
    const addresses = yield* addressSet("factory.address", factory.address)
    if (addresses.size === 0) return yield* Options.refuse("factory.address", "the list is empty. Name the factory.")
    const selection = yield* Either.mapLeft(
      select({ abi: factory.abi, events: [factory.event] }),
      ({ option, problem }) =>
        new Options.OptionError({ option: option === "abi" ? "factory.abi" : "factory.event", problem }),
    )
    const { argument } = factory
    for (const { name, inputs } of selection.events) {
      const input = typeof argument === "number" ? inputs[argument] : inputs.find((one) => one.name === argument)
      if (input?.type === "address" || (input?.type.startsWith("address[") && !input.indexed)) continue
      const choices = inputs
        .filter((one) => one.type.startsWith("address"))
        .map((one) => one.name || inputs.indexOf(one))
      return yield* Options.refuse(
        "factory.argument",
        `${Options.quote(argument)} is not an address argument of ${name}. Its address arguments: ${choices.join(", ") || "none"}.`,
      )
    }
    const fromBlock = yield* Options.optional("factory.fromBlock", factory.fromBlock, Options.integer)
    const positions = selection.events.map(({ inputs }) =>
      typeof argument === "number" ? argument : inputs.findIndex((one) => one.name === argument),
    )
    const text = [[...addresses].sort(), selection.fingerprint, positions, fromBlock].join("|")
    return { addresses, selection, argument, fromBlock, fingerprint: hashText(text).slice(2, 18) }
  })

const ignored = (
  option: string,
  logs: CrosscheckOptions["ignoreLogs"] = [],
): Options.Checked<Crosscheck["ignores"]> => {
  const keys = new Set<string>()
  for (const one of logs) {
    const { transactionHash, logIndex } = typeof one === "string" ? { transactionHash: one, logIndex: undefined } : one
    const hash = String(transactionHash).trim().toLowerCase()
    if (!/^0x[0-9a-f]{64}$/.test(hash)) {
      return Options.refuse(
        option,
        `${Options.quote(transactionHash)} is not a transaction hash. Write 0x and 64 hex digits.`,
      )
    }
    keys.add(logIndex === undefined ? hash : `${hash}:${logIndex}`)
  }
  return Either.right((log) => keys.has(log.transactionHash) || keys.has(`${log.transactionHash}:${log.logIndex}`))
}

const crosscheck = (prefix: string, options: CrosscheckOptions): Options.Checked<Crosscheck> =>
  Either.all({
    batchBlocks: Options.integer(`${prefix}batchBlocks`, options.batchBlocks ?? crosscheckDefaults.batchBlocks, 1),
    delayBlocks: Options.integer(`${prefix}delayBlocks`, options.delayBlocks ?? crosscheckDefaults.delayBlocks),
    intervalMillis: Options.millis(`${prefix}pollInterval`, options.pollInterval ?? crosscheckDefaults.pollInterval),
    sleepMillis: Options.millis(`${prefix}batchSleep`, options.batchSleep ?? crosscheckDefaults.batchSleep),
    endpoints:
      options.endpoints?.length === 0
        ? Options.refuse(`${prefix}endpoints`, "the list is empty. Leave it out to ask every endpoint.")
        : Either.right(options.endpoints),
    ignores: ignored(`${prefix}ignoreLogs`, options.ignoreLogs),
  })

/** What is allowed in a filter and is seldom meant, a sentence each. */
export const warningsOf = ({ name, selection, factory }: Settings): ReadonlyArray<string> =>
  [...selection.warnings, ...(factory?.selection.warnings ?? [])].map((warning) => `"${name}": ${warning}`)

/** Checks every option, and how they go together. */
export const check = (kind: Kind, input: Input): Options.Checked<Settings> =>
  Either.gen(function* () {
    const checking = input.crosscheck === true ? {} : input.crosscheck || undefined
    if (kind !== "crosschecker") yield* Options.known(checking, { ...CROSSCHECK, onMissingLog: true }, "crosscheck")
    // Anyone can emit any event, so an unset variable must not widen a filter to every contract.
    if (Object.hasOwn(input, "address") && input.address == null && input.factory == null) {
      return yield* Options.refuse("address", `it is ${input.address}. Set it, or leave it out to match any contract.`)
    }
    const checked = yield* Either.all({
      name: Options.name("name", input.name),
      crosscheck: Options.optional(kind === "crosschecker" ? "" : "crosscheck.", checking, crosscheck),
      service: Registry.check(input),
      addresses: Options.optional("address", input.address ?? (input.factory && []), addressSet),
      selection: select({ ...input, args: input.args as object | undefined }),
      factory: Options.optional("factory", input.factory, (_, factory) => announcer(factory)),
      include: Either.all(
        (input.include ?? []).map((one) => Options.oneOf("include", one, ["blockTimestamp", "transaction", "receipt"])),
      ),
      fromBlock: bound("fromBlock", input.fromBlock),
      toBlock: Options.optional("toBlock", input.toBlock, bound),
      chunkSize: Options.optional("chunkSize", input.chunkSize, (option, value) => Options.integer(option, value, 1)),
      chunkSleepMillis: Options.millis("chunkSleep", input.chunkSleep ?? 0),
      giveUpMillis: Options.millis("giveUpAfter", input.giveUpAfter ?? Number.POSITIVE_INFINITY, 1),
    })
    const { addresses, factory, fromBlock, toBlock, service } = checked
    if (addresses?.size === 0 && factory === undefined) {
      return yield* Options.refuse(
        "address",
        "the list is empty, so nothing can match. Leave it out to match any address.",
      )
    }
    if (typeof fromBlock === "number" && typeof toBlock === "number" && toBlock < fromBlock) {
      return yield* Options.refuse("toBlock", `${toBlock} is below fromBlock, ${fromBlock}. Swap them.`)
    }
    if (input.eager && (service.margin !== 0 || service.waitsFor.length > 0)) {
      return yield* Options.refuse(
        "eager",
        "it delivers at once, so it cannot go with finalityMargin or waitsFor. Drop one.",
      )
    }
    const parts = [addresses, factory?.addresses].map((set) => (set ? [...set].sort().join() : "any"))
    const text = [...parts, checked.selection.fingerprint, factory?.selection.fingerprint, factory?.argument].join("|")
    return { ...checked, kind, eager: input.eager === true, fingerprint: hashText(text).slice(2, 18) }
  })
