/** Asks every endpoint for the same blocks, finds the logs that one of them left out, and counts who did. */
import * as Clock from "effect/Clock"
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { canonicalHash } from "../../chain/canonical.js"
import { scan } from "../../chain/fetch/rangeScan.js"
import { type Estimate, initialEstimate, type Range } from "../../chain/fetch/rangeSizing.js"
import type { Piece, RangeReader } from "../../chain/fetch/reader.js"
import * as Chain from "../../chain/forkChoice.js"
import { syncedEndpoints, type Tracker } from "../../chain/tracker.js"
import type { SideInput, Snapshot } from "../../pipeline/types.js"
import type { Endpoint } from "../../rpc/types.js"
import { keyOf, type Log, ordered } from "../../shared/log.js"
import * as Options from "../../shared/options.js"
import * as Watch from "../../shared/watch.js"
import * as Supervision from "../../supervision/api.js"

/** How to read the same blocks again from every endpoint. */
export interface CrosscheckOptions {
  /** Blocks per query. Default 10. */
  readonly batchBlocks?: number | undefined
  /** How far to stay behind the head. Default 1. */
  readonly delayBlocks?: number | undefined
  /** The longest wait for a batch to fill. Default 3 seconds. */
  readonly pollInterval?: DurationInput | undefined
  /** A rest after each batch. Default: none. */
  readonly batchSleep?: DurationInput | undefined
  /** The names of the endpoints to ask. Default: all. */
  readonly endpoints?: ReadonlyArray<string> | undefined
  /** Logs never to report as missing: all those of a transaction, or one by its index. */
  readonly ignoreLogs?:
    | ReadonlyArray<string | { readonly transactionHash: string; readonly logIndex?: number | undefined }>
    | undefined
}

/** The names of `CrosscheckOptions`. */
export const NAMES: Options.Names<CrosscheckOptions> = {
  batchBlocks: true,
  delayBlocks: true,
  pollInterval: true,
  batchSleep: true,
  endpoints: true,
  ignoreLogs: true,
}

/** The values of `CrosscheckOptions` that are left out. */
export const defaults = { batchBlocks: 10, delayBlocks: 1, pollInterval: "3 seconds", batchSleep: 0 } as const

/** Checked `CrosscheckOptions`. */
export interface Settings {
  readonly batchBlocks: number
  readonly delayBlocks: number
  readonly intervalMillis: number
  readonly sleepMillis: number
  /** The endpoints to ask, of all that a chain has. */
  readonly choose: (all: ReadonlyArray<Endpoint>) => Options.Checked<ReadonlyArray<Endpoint>>
  readonly ignores: (log: Pick<Log, "transactionHash" | "logIndex">) => boolean
}

const ignoring = (option: string, logs: CrosscheckOptions["ignoreLogs"] = []): Options.Checked<Settings["ignores"]> => {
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

const choosing = (option: string, names: CrosscheckOptions["endpoints"]): Options.Checked<Settings["choose"]> =>
  names?.length === 0
    ? Options.refuse(option, "the list is empty. Leave it out to ask every endpoint.")
    : Either.right((all) => {
        const known = all.map(({ name }) => name)
        // A wrong name is not quoted, as it may be a URL with its key.
        return names?.some((name) => !known.includes(name))
          ? Options.refuse(option, `it names an endpoint that the chain lacks. Use these names: ${known.join(", ")}.`)
          : Either.right(all.filter(({ name }) => names?.includes(name) ?? true))
      })

/** Checks the options, whose names in an error begin with `prefix`. */
export const check = (prefix: string, options: CrosscheckOptions): Options.Checked<Settings> =>
  Either.all({
    batchBlocks: Options.integer(`${prefix}batchBlocks`, options.batchBlocks ?? defaults.batchBlocks, 1),
    delayBlocks: Options.integer(`${prefix}delayBlocks`, options.delayBlocks ?? defaults.delayBlocks),
    intervalMillis: Options.millis(`${prefix}pollInterval`, options.pollInterval ?? defaults.pollInterval),
    sleepMillis: Options.millis(`${prefix}batchSleep`, options.batchSleep ?? defaults.batchSleep),
    choose: choosing(`${prefix}endpoints`, options.endpoints),
    ignores: ignoring(`${prefix}ignoreLogs`, options.ignoreLogs),
  })

/** The cross-check of one listener, and what it has learned of its endpoints. */
export interface CrossCheck extends Settings {
  readonly tracker: Tracker
  readonly endpoints: ReadonlyArray<Endpoint>
  /** Whether the endpoint that gave a range is asked for it again when there is no other to ask. */
  readonly asksTwice: boolean
  readonly wants: (log: Log, snapshot: Snapshot<Log>) => boolean
  /** Is told what an endpoint left out, or with undefined that it did not answer. */
  readonly onOmission: (
    endpoint: string,
    omitted: ReadonlyArray<Log> | undefined,
    chainId: number,
  ) => Effect.Effect<unknown>
  /** Endpoints that have not answered, and the time until which each is passed over at least. */
  readonly silent: Map<Endpoint, number>
  /** Of the endpoints that were last silent only because they have pruned old blocks: the first block that each has. */
  readonly oldest: Map<Endpoint, number>
  readonly densities: Map<Endpoint, { estimate: Estimate }>
}

/** How long a cross-check waits for one endpoint's answer before it goes on without it. */
const TIMEOUT = "30 seconds"
/** How long one that follows the chain and yet serves no logs, twice in a row, is left alone. */
const REST_MILLIS = 10 * 60_000

/** The first block of an endpoint that has pruned this one. Unless its history is surveyed, it is found by halving. */
const oldestAfter = (tracker: Tracker, endpoint: Endpoint, reader: RangeReader<Log>, pruned: number) =>
  Effect.gen(function* () {
    const floor = reader.limits(endpoint).history?.floor() ?? 0
    let [low, high] = floor > pruned ? [floor - 1, floor] : [pruned, Chain.height(tracker.view()) + 1]
    while (high - low > 1) {
      const at = Math.floor((low + high) / 2)
      const answer = yield* Effect.either(reader.range(endpoint, { from: at, to: at }, Effect.void))
      if (Either.isLeft(answer) && answer.left.reason === "history-pruned") low = at
      else high = at
    }
    return high
  }).pipe(Effect.timeout(TIMEOUT), Effect.option)

/** One endpoint's logs in a range, or undefined if it does not give them. */
const fetchFrom = (
  { tracker, silent, oldest, densities }: CrossCheck,
  endpoint: Endpoint,
  reader: RangeReader<Log>,
  range: Range,
): Effect.Effect<ReadonlyArray<Log> | undefined> =>
  Effect.gen(function* () {
    if (endpoint.status().state === "set-aside") return void silent.set(endpoint, 0)
    const isSynced = (): boolean => syncedEndpoints(tracker, range.to).includes(endpoint)
    const first = oldest.get(endpoint)
    const restsUntil = first !== undefined && first <= range.from ? undefined : silent.get(endpoint)
    if (restsUntil !== undefined && !(isSynced() && (yield* Clock.currentTimeMillis) >= restsUntil)) return undefined
    const density = densities.get(endpoint) ?? { estimate: initialEstimate }
    densities.set(endpoint, density)
    const pieces: Array<Piece<Log>> = []
    const reading = scan(tracker, { ...reader, density, endpoints: [endpoint] }, range, (piece) =>
      Effect.sync(() => pieces.push(piece)),
    )
    // A long range takes many calls, so the wait is for progress and not for the end.
    const stalled = Effect.iterate(-1, {
      while: (seen) => seen < pieces.length,
      body: () => Effect.as(Effect.sleep(TIMEOUT), pieces.length),
    })
    const outcome = yield* Effect.raceFirst(
      Effect.match(reading, { onSuccess: () => "served", onFailure: ({ reason }) => reason }),
      Effect.as(stalled, "stalled"),
    )
    if (outcome !== "history-pruned") oldest.delete(endpoint)
    else if (first === undefined || first <= range.from) {
      const found = yield* oldestAfter(tracker, endpoint, reader, range.from)
      if (found._tag === "Some") oldest.set(endpoint, found.value)
      else oldest.delete(endpoint)
    }
    if (outcome === "served") {
      silent.delete(endpoint)
      return pieces.flatMap(({ items }) => items)
    }
    if (!silent.has(endpoint)) {
      yield* Effect.logWarning(
        `Cross-checking goes on without ${endpoint.name} from block ${range.from}, until it answers.`,
      )
    }
    return void silent.set(
      endpoint,
      (yield* Clock.currentTimeMillis) + (isSynced() && silent.has(endpoint) ? REST_MILLIS : 0),
    )
  })

/** Logs of a range that are known to be canonical. */
interface Known extends Range {
  readonly items: ReadonlyArray<Log>
  /** The endpoint that gave them just now. */
  readonly endpoint?: Endpoint
  /** Whether they must do if no endpoint answers. */
  readonly suffices: boolean
}

/**
 * The canonical logs of a range that some endpoint has and `known` lacks, or undefined if that cannot be told yet. An
 * answer can only add logs, so an empty one never takes anything back.
 */
export const missingFrom = (
  check: CrossCheck,
  snapshot: Snapshot<Log>,
  reader: RangeReader<Log>,
  known: Known,
): Effect.Effect<ReadonlyArray<Log> | undefined> =>
  Effect.gen(function* () {
    const { tracker, silent, ignores } = check
    const { epoch } = tracker.view()
    const others = check.endpoints.filter((endpoint) => endpoint !== known.endpoint)
    const asked = others.length === 0 && check.asksTwice ? check.endpoints : others
    const range = { from: known.from, to: known.to }
    const answers = yield* Effect.forEach(asked, (one) => fetchFrom(check, one, reader, range), {
      concurrency: "unbounded",
    })
    if (!known.suffices && answers.every((answer) => answer === undefined)) {
      // An endpoint rests only so that it does not slow the others.
      for (const endpoint of silent.keys()) silent.set(endpoint, 0)
      return undefined
    }

    // An endpoint whose history begins within the range counts as not having answered, but its logs are of use.
    const partial = yield* Effect.forEach(asked, (one) => {
      const from = check.oldest.get(one) ?? range.from
      return from > range.from && from <= range.to ? fetchFrom(check, one, reader, { ...range, from }) : Effect.void
    })
    const found = [...answers, ...partial].flatMap((logs) => logs ?? [])
    const knownKeys = new Set(known.items.map(keyOf))
    const extra = ordered(found.filter((log) => !knownKeys.has(keyOf(log))))
    const blocks = [...new Set(extra.map((log) => log.blockNumber))]
    const hashes = new Set(yield* Effect.forEach(blocks, (block) => canonicalHash(tracker, block), { concurrency: 8 }))
    const missing = extra.filter((log) => hashes.has(log.blockHash) && !ignores(log))
    // After a reorg, an endpoint may have answered for the other branch, which is no omission.
    if (Chain.forkSince(tracker.view(), epoch) < range.to) return missing

    const all = [...known.items, ...missing].filter((log) => check.wants(log, snapshot) && !ignores(log))
    const recordOmissions = (endpoint: Endpoint, answer: ReadonlyArray<Log> | undefined): Effect.Effect<unknown> => {
      const given = new Set(answer?.map(keyOf))
      const omitted = answer && all.filter((log) => !given.has(keyOf(log)))
      if (omitted?.length === 0) return Effect.void
      endpoint.noteMissed(omitted?.length ?? 0)
      return check.onOmission(endpoint.name, omitted, snapshot.chainId)
    }
    if (known.endpoint !== undefined) yield* recordOmissions(known.endpoint, known.items)
    yield* Effect.forEach(asked, (endpoint, at) => recordOmissions(endpoint, answers[at]), { discard: true })
    return missing
  })

/** A listener's `crosschecker` child: it trails the checkpoint, and finds the logs that the ordered fetch was not given. */
export const trailing = (
  check: CrossCheck,
  readerOf: (snapshot: Snapshot<Log>) => RangeReader<Log>,
): SideInput<Log> => ({
  name: "crosschecker",
  run: (snapshot, inlet) =>
    Effect.gen(function* () {
      const { tracker, endpoints } = check
      const [reader, watches] = [readerOf(snapshot), [snapshot.changes, tracker.changes]]
      const settled = (): number => Chain.settledHeight(tracker.view(), tracker)
      const isAtEnd = (): boolean => snapshot.height() >= snapshot.end
      const delayed = (): number => Math.max(Chain.height(tracker.view()) - check.delayBlocks, settled())
      const limit = (): number => (isAtEnd() ? snapshot.height() : Math.min(snapshot.height(), delayed()))
      const full = (): number => Math.min(inlet.checkedThrough() + check.batchBlocks, snapshot.end)
      while (true) {
        yield* Watch.until(watches, () => limit() > inlet.checkedThrough())
        yield* Watch.atMost(check.intervalMillis, watches, () => limit() >= full())
        const range = { from: inlet.checkedThrough() + 1, to: Math.min(limit(), full()) }
        if (range.to < range.from) continue
        // While other endpoints feed the listener, a dead cross-check endpoint may not hold up its pruning or its end.
        const isFedByOthers = syncedEndpoints(tracker, range.to).some((endpoint) => !endpoints.includes(endpoint))
        const suffices = isFedByOthers && (isAtEnd() || range.to <= settled())
        const items = yield* snapshot.delivered(range)
        const missing = yield* missingFrom(check, snapshot, reader, { ...range, items, suffices })
        yield* missing === undefined || endpoints.every((endpoint) => check.silent.has(endpoint))
          ? Supervision.degraded(`No cross-check endpoint answers: ${endpoints.map(({ name }) => name).join(", ")}.`)
          : Supervision.healthy
        if (missing !== undefined) inlet.checked(range, missing)
        const rest = missing === undefined ? 1000 : check.sleepMillis
        if (rest > 0) yield* Effect.sleep(rest)
      }
    }).pipe(inlet.restartOnReset),
})
