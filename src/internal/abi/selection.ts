/** Which logs a reader wants: the filter to send to a node, the exact test to apply here, and the decoder. */

import type { AbiEvent } from "abitype"
import * as Either from "effect/Either"
import type { Hex } from "../shared/hex.js"
import type { Log, Topics } from "../shared/log.js"
import { topicUnion } from "../shared/log.js"
import { type Checked, type Names, OptionError, refuse } from "../shared/options.js"
import { type Decoded, type Decoder, prepare, type Undecodable } from "./decoder.js"
import * as Filter from "./filter.js"
import { hashText, makeChecksum } from "./hash.js"
import { distinct, layoutOf, readItems, shadowed, spelling } from "./items.js"
import type { AbiInput, TopicsFilter } from "./types.js"

export type { Decoded, Undecodable }

/** What to select. With no option, every log is selected and none is decoded. */
export interface SelectOptions {
  readonly abi?: AbiInput | undefined
  /** Names or signatures. The default is every event of the ABI. */
  readonly events?: ReadonlyArray<string> | undefined
  /** Values of indexed arguments, by name or by position among the indexed ones. */
  readonly args?: object | undefined
  readonly topics?: TopicsFilter | undefined
  /** Gives addresses in `args` their EIP-55 letter case. */
  readonly checksum?: boolean | undefined
}

/** The names of those options. */
export const SELECTION: Names<SelectOptions> = { abi: true, events: true, args: true, topics: true, checksum: true }

/** A checked choice of logs. */
export interface Selection {
  /** One filter for eth_getLogs that lets every match through. It has no empty list and no trailing null. */
  readonly topics: Topics
  /** The exact test, address aside. */
  readonly matches: (log: Pick<Log, "topics">) => boolean
  /** Decodes a log that matches. */
  readonly decode: (log: Pick<Log, "topics" | "data">) => Decoded | Undecodable
  /** Changes with the choice of logs, and not with order, parameter names or the rest of the ABI. */
  readonly fingerprint: string
  /** The selected events of the ABI. */
  readonly events: ReadonlyArray<AbiEvent>
  /** What is allowed in the options and is seldom meant, for the caller to log. */
  readonly warnings: ReadonlyArray<string>
}

/** One selected event. */
interface Rule {
  readonly event: AbiEvent
  readonly allowed: Filter.Allowed
  readonly decode: Decoder
}

/** Geth refuses more alternatives than this at one position, so a longer list is applied locally only. */
const MAX_ALTERNATIVES = 1000

const RAW: Decoded = { eventName: undefined, args: undefined }

const topicCount = (event: AbiEvent): number =>
  event.inputs.filter((input) => input.indexed).length + (event.anonymous ? 0 : 1)

const fingerprintOf = (parts: ReadonlyArray<readonly [layout: string, allowed: Filter.Allowed]>): string => {
  const lines = parts.map(([layout, allowed]) => layout + JSON.stringify(topicUnion([allowed])))
  return hashText(lines.sort().join("\n")).slice(2, 34)
}

const disjoint = refuse("topics", `no log can match both it and the selected events. Widen it, or leave it out.`)

const selectRaw = (
  options: SelectOptions,
  byTopics: Filter.Allowed,
  warnings: ReadonlyArray<string>,
): Checked<Selection> =>
  Either.gen(function* () {
    if (options.args !== undefined) return yield* refuse("args", `it needs an ABI. Give "abi", or use "topics".`)
    const selectors = yield* Either.all((options.events ?? []).map((name) => Filter.selectorsNamed("events", name, [])))
    const allowed = Filter.intersect(selectors.length > 0 ? [new Set(selectors.flat())] : [], byTopics)
    if (allowed === undefined) return yield* disjoint
    return {
      topics: topicUnion([allowed], MAX_ALTERNATIVES),
      matches: (log) => Filter.passes(allowed, log.topics),
      decode: () => RAW,
      events: [],
      warnings,
      fingerprint: fingerprintOf([["", allowed]]),
    }
  })

/** The rules that may claim a log, by its first topic and then by its number of topics. */
const indexRules = (abi: ReadonlyArray<AbiEvent>, rules: ReadonlyArray<Rule>) => {
  const counts = [0, 1, 2, 3, 4]
  const anonymous = counts.map((count) => rules.filter(({ event }) => event.anonymous && topicCount(event) === count))
  const namesakes = new Map<Hex | undefined, Array<AbiEvent>>()
  for (const event of abi.filter((event) => !event.anonymous)) {
    const selector = Filter.selectorOf(event)
    namesakes.set(selector, [...(namesakes.get(selector) ?? []), event])
  }
  const bySelector = new Map<Hex | undefined, ReadonlyArray<ReadonlyArray<Rule>>>()
  for (const [selector, events] of namesakes) {
    const selected = rules.filter((rule) => events.includes(rule.event))
    const claimants = (count: number) => {
      // A log of an event that the ABI has and the user left out is no misfit of one that was selected.
      if (events.some((event) => topicCount(event) === count)) {
        return selected.filter((rule) => topicCount(rule.event) === count)
      }
      return selected.length > 0 ? selected : (anonymous[count] ?? [])
    }
    bySelector.set(selector, counts.map(claimants))
  }
  return (topics: ReadonlyArray<Hex>): ReadonlyArray<Rule> =>
    (bySelector.get(topics[0]) ?? anonymous)[topics.length] ?? []
}

/** Of several events that fit a log, the first in the ABI wins; but nothing says that anonymous ones are related. */
const decodeByAny = (rules: ReadonlyArray<Rule>, log: Pick<Log, "topics" | "data">): Decoded | Undecodable => {
  const results = rules.filter((rule) => Filter.passes(rule.allowed, log.topics)).map((rule) => rule.decode(log))
  const fits = results.filter((result): result is Decoded => !("problem" in result))
  if (fits.length > 1 && rules[0]?.event.anonymous) {
    const names = fits.map((fit) => fit.eventName).join(", ")
    return { problem: `the log fits several anonymous events (${names}); select one of them with "events"` }
  }
  return fits[0] ?? results[0] ?? { problem: "none of the selected events has the log's topics" }
}

const ruleOf = (event: AbiEvent, args: unknown, checksum: ((address: Hex) => Hex) | undefined): Checked<Rule> =>
  Either.gen(function* () {
    const count = topicCount(event)
    if (count > 4) return yield* refuse("abi", `${event.name} has more indexed parameters than a log has topics.`)
    const decode = yield* Either.mapLeft(
      prepare(event, checksum),
      (problem) => new OptionError({ option: "abi", problem }),
    )
    const layout = layoutOf(event)
    return {
      event,
      allowed: yield* Filter.allowedByArgs(event, args),
      decode: (log) =>
        log.topics.length === count
          ? decode(log)
          : { problem: `the log has ${log.topics.length} topics, and ${layout} has ${count}` },
    }
  })

/** A warning for each event whose logs look like those of an earlier one, which has other parameters indexed. */
const lookalikes = (events: ReadonlyArray<AbiEvent>): ReadonlyArray<string> => {
  const first = new Map<string, AbiEvent>()
  return events.flatMap((event) => {
    const look = `${Filter.selectorOf(event)} ${topicCount(event)}`
    const earlier = first.get(look)
    if (event.anonymous) return []
    first.set(look, earlier ?? event)
    return earlier === undefined
      ? []
      : `The ABI's ${spelling(event)} can never be chosen for a log that fits ${spelling(earlier)}, which comes first and has the same selector and number of topics. Pick one by its signature in "events", or give each its own listener.`
  })
}

const declaredIn = (abi: AbiInput): Checked<ReadonlyArray<AbiEvent>> =>
  Either.gen(function* () {
    if (!Array.isArray(abi)) {
      return yield* refuse(
        "abi",
        `it is not a list. Give a list of entries or signatures, such as an artifact's "abi".`,
      )
    }
    const items = yield* Either.mapLeft(readItems(abi), (problem) => new OptionError({ option: "abi", problem }))
    const events = items.filter((item) => item.type === "event")
    return events.length > 0
      ? events
      : yield* refuse("abi", "it has no events. For a proxy, give its implementation's ABI.")
  })

/** The events of the `abi` option, without repeats. */
export const eventsOf = (abi: AbiInput): Checked<ReadonlyArray<AbiEvent>> => Either.map(declaredIn(abi), distinct)

/** Checks the options, and prepares the filter and the decoders. */
export const select = (options: SelectOptions): Checked<Selection> =>
  Either.gen(function* () {
    if (options.events !== undefined && !(Array.isArray(options.events) && options.events.length > 0)) {
      return yield* refuse("events", "give a list of at least one name or signature, or leave it out for all events.")
    }
    const blanks = yield* Filter.checkBlanks(options)
    const declared = options.abi === undefined ? [] : yield* declaredIn(options.abi)
    const abi = distinct(declared)
    const byTopics = yield* Filter.allowedByTopics(options.topics ?? [], abi)
    if (options.abi === undefined) return yield* selectRaw(options, byTopics, blanks)

    // A first topic that was asked for and that the ABI lacks still matches, so that its logs are reported.
    const first = options.events === undefined ? byTopics[0] : undefined
    const selectors = new Set(abi.filter((event) => !event.anonymous).map(Filter.selectorOf))
    const foreign = new Set([...(first ?? [])].filter((topic) => !selectors.has(topic)))
    const unknown: ReadonlyArray<Filter.Allowed> = foreign.size > 0 ? [[foreign, ...byTopics.slice(1)]] : []

    const named =
      options.events && (yield* Either.all(options.events.map((name) => Filter.eventsNamed("events", name, abi))))
    const chosen = abi.filter((event) => {
      if (named) return named.some((events) => events.includes(event))
      return !first || (event.anonymous ? foreign.size > 0 : first.has(Filter.selectorOf(event)))
    })
    const checksum = options.checksum ? makeChecksum() : undefined
    const rules = (yield* Either.all(chosen.map((event) => ruleOf(event, options.args, checksum)))).flatMap((rule) => {
      const allowed = Filter.intersect(rule.allowed, byTopics)
      return allowed ? [{ ...rule, allowed }] : []
    })
    if (rules.length + unknown.length === 0) return yield* disjoint

    const rulesFor = indexRules(abi, rules)
    const events = rules.map((rule) => rule.event)
    const layouts = new Set(events.map(layoutOf))
    return {
      topics: topicUnion([...rules.map((rule) => rule.allowed), ...unknown], MAX_ALTERNATIVES),
      events,
      warnings: [
        ...blanks,
        ...shadowed(declared.filter((event) => layouts.has(layoutOf(event)))),
        ...lookalikes(events),
      ],
      matches: ({ topics }) => {
        for (const rule of rulesFor(topics)) if (Filter.passes(rule.allowed, topics)) return true
        return unknown.some((allowed) => Filter.passes(allowed, topics))
      },
      decode: (log) => {
        const claimants = rulesFor(log.topics)
        return claimants.length === 1 ? (claimants[0] as Rule).decode(log) : decodeByAny(claimants, log)
      },
      fingerprint: fingerprintOf([
        ...rules.map((rule) => [layoutOf(rule.event), rule.allowed] as const),
        ...unknown.map((allowed) => ["", allowed] as const),
      ]),
    }
  })
