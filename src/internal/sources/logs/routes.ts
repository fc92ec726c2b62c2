/** Which logs a listener wants: those of its addresses and its ABI, and those of the contracts that it follows. Pure. */
import * as Either from "effect/Either"
import { hashText } from "../../abi/hash.js"
import { type Selection, type SelectOptions, select } from "../../abi/selection.js"
import type { AbiInput } from "../../abi/types.js"
import type { Filter } from "../../chain/logs/filter.js"
import type { Query } from "../../chain/logs/rangeReader.js"
import type { Followed } from "../../pipeline/types.js"
import type { Hex } from "../../shared/hex.js"
import type { Log } from "../../shared/log.js"
import * as Options from "../../shared/options.js"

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

/** A checked `Factory`. */
export interface FactoryRoute {
  readonly addresses: ReadonlySet<Hex>
  readonly selection: Selection
  readonly argument: string | number
  readonly fromBlock: number | undefined
  /** Changes with anything that decides which contracts it announces. */
  readonly fingerprint: string
}

/** The checked options that select logs. */
export interface Route {
  /** Undefined for any address. */
  readonly addresses: ReadonlySet<Hex> | undefined
  readonly selection: Selection
  readonly factory: FactoryRoute | undefined
  readonly fingerprint: string
}

const digest = (parts: ReadonlyArray<unknown>): string => hashText(parts.join("|")).slice(2, 18)

const addressSet = (option: string, value: string | ReadonlyArray<string>): Options.Checked<ReadonlySet<Hex>> =>
  Either.map(Either.all([value].flat().map((one) => Options.address(option, one))), (all) => new Set(all))

const positionOf = (argument: string | number, { inputs }: Selection["events"][number]): number =>
  typeof argument === "number" ? argument : inputs.findIndex((input) => input.name === argument)

const FACTORY: Options.Names<Factory> = { address: true, abi: true, event: true, argument: true, fromBlock: true }

const checkFactory = (factory: Factory): Options.Checked<FactoryRoute> =>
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
    for (const event of selection.events) {
      const [{ name, inputs }, input] = [event, event.inputs[positionOf(argument, event)]]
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
    const positions = selection.events.map((event) => positionOf(argument, event))
    const fingerprint = digest([[...addresses].sort(), selection.fingerprint, positions, fromBlock])
    return { addresses, selection, argument, fromBlock, fingerprint }
  })

/** Checks the options that select logs. */
export const check = (
  input: SelectOptions & { readonly address?: Factory["address"] | undefined; readonly factory?: Factory | undefined },
): Options.Checked<Route> =>
  Either.gen(function* () {
    // Anyone can emit any event, so an unset variable must not widen a filter to every contract.
    if (Object.hasOwn(input, "address") && input.address == null && input.factory == null) {
      return yield* Options.refuse("address", `it is ${input.address}. Set it, or leave it out to match any contract.`)
    }
    const addresses = yield* Options.optional("address", input.address ?? (input.factory && []), addressSet)
    const selection = yield* select(input)
    const factory = yield* Options.optional("factory", input.factory, (_, factory) => checkFactory(factory))
    if (addresses?.size === 0 && factory === undefined) {
      return yield* Options.refuse(
        "address",
        "the list is empty, so nothing can match. Leave it out to match any address.",
      )
    }
    const lists = [addresses, factory?.addresses].map((set) => (set ? [...set].sort() : "any"))
    const fingerprint = digest([...lists, selection.fingerprint, factory?.selection.fingerprint, factory?.argument])
    return { addresses, selection, factory, fingerprint }
  })

/** Past this many followed addresses, logs are asked for by topic alone and sorted out here. */
const MAX_NAMED = 4000

/** The filters for a factory's announcements. */
export const announcements = ({ factory }: Route): ReadonlyArray<Filter> =>
  factory ? [{ addresses: factory.addresses, topics: factory.selection.topics }] : []

/** The query for everything that is wanted. `mayWiden` allows one without addresses. */
export const query = (route: Route, followed: ReadonlyMap<Hex, Followed>, mayWiden: boolean): Query => {
  const { topics } = route.selection
  if (route.addresses === undefined || (mayWiden && followed.size > MAX_NAMED && topics[0])) {
    return { filters: [{ addresses: undefined, topics }, ...announcements(route)] }
  }
  const addresses = followed.size === 0 ? route.addresses : new Set([...route.addresses, ...followed.keys()])
  const own = addresses.size === 0 ? [] : [{ addresses, topics }]
  return { filters: [...own, ...announcements(route)], followedCount: followed.size }
}

/** Whether a log is one for the handler. */
export const wants = ({ addresses, selection }: Route, log: Log, followed: ReadonlyMap<Hex, Followed>): boolean =>
  (addresses === undefined ||
    addresses.has(log.address) ||
    (followed.get(log.address)?.blockNumber ?? Number.POSITIVE_INFINITY) <= log.blockNumber) &&
  selection.matches(log)

/** The addresses that a log announces. */
export const announced = ({ addresses, selection, argument }: FactoryRoute, log: Log): ReadonlyArray<Hex> => {
  if (!addresses.has(log.address) || !selection.matches(log)) return []
  const decoded = selection.decode(log)
  const event = "problem" in decoded ? undefined : selection.events.find(({ name }) => name === decoded.eventName)
  if ("problem" in decoded || event === undefined) return []
  const at = positionOf(argument, event)
  const key = Array.isArray(decoded.args) ? at : (event.inputs[at]?.name ?? "")
  return [(decoded.args as Record<string | number, Hex | ReadonlyArray<Hex>>)[key] ?? []].flat(4)
}
