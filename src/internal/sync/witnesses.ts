/** Asks every endpoint for the same blocks, and counts what each leaves out. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { canonicalHash } from "../chain/canonical.js"
import { type Piece, scan } from "../chain/fetch/rangeScan.js"
import * as Sizing from "../chain/fetch/rangeSizing.js"
import * as Chain from "../chain/forkChoice.js"
import { syncedEndpoints } from "../chain/tracker.js"
import type { Endpoint } from "../rpc/types.js"
import { keyOf, type Log, ordered } from "../shared/log.js"
import { itemOf } from "./deliver.js"
import type * as Interest from "./interest.js"
import { type Open, wants } from "./sync.js"

/** How long a cross-check waits for one endpoint's answer before it goes on without it. */
const PATIENCE = "30 seconds"
/** How long one that follows the chain and yet serves no logs is left alone, so that it cannot slow every batch. */
const REST_MILLIS = 10 * 60_000

/** What scans of this sync have learned of the density of its logs, overall or at one witness. */
export const memoryOf = (sync: Open, witness?: Endpoint): { estimate: Sizing.Estimate } => {
  const memory = sync.paces.get(witness) ?? { estimate: Sizing.initialEstimate }
  sync.paces.set(witness, memory)
  return memory
}

const testify = (
  sync: Open,
  witness: Endpoint,
  range: Sizing.Range,
  query: Interest.Query,
): Effect.Effect<ReadonlyArray<Log> | undefined> =>
  Effect.gen(function* () {
    const { tracker, readerOf } = sync.chain
    if (witness.status().state === "set-aside") return void sync.absent.set(witness, 0)
    const isBacker = (): boolean => syncedEndpoints(tracker, range.to).includes(witness)
    const restsUntil = sync.absent.get(witness)
    if (restsUntil !== undefined && !(isBacker() && (yield* Clock.currentTimeMillis) >= restsUntil)) return undefined
    const pieces: Array<Piece<Interest.Query>> = []
    const request = { ...range, query: () => query, memory: memoryOf(sync, witness), endpoints: [witness] }
    const reading = scan(tracker, readerOf, request, (piece) => Effect.sync(() => pieces.push(piece)))
    // A long range takes many calls, so the wait is for progress and not for the end.
    const stalled = Effect.iterate(-1, {
      while: (seen) => seen < pieces.length,
      body: () => Effect.as(Effect.sleep(PATIENCE), pieces.length),
    })
    if (
      Option.isSome(yield* Effect.option(Effect.raceFirst(reading, Effect.zipRight(stalled, Effect.fail("stalled")))))
    ) {
      sync.absent.delete(witness)
      return pieces.flatMap((piece) => piece.logs)
    }
    if (!sync.absent.has(witness)) {
      yield* Effect.logWarning(
        `Cross-checking goes on without ${witness.name} from block ${range.from}, until it answers.`,
      )
    }
    sync.absent.set(witness, (yield* Clock.currentTimeMillis) + (isBacker() ? REST_MILLIS : 0))
    return undefined
  })

const blame = (
  sync: Open,
  witness: Endpoint,
  all: ReadonlyArray<Log>,
  answer: ReadonlyArray<Log> | undefined,
): Effect.Effect<unknown> => {
  const given = new Set(answer?.map(keyOf))
  const omitted = answer && all.filter((log) => !given.has(keyOf(log)))
  if (omitted?.length === 0) return Effect.void
  witness.noteMissed(omitted?.length ?? 0)
  const events = omitted?.map((log) => itemOf(sync, log, "crosscheck").event)
  return sync.consumer.witnessed?.(witness.name, events) ?? Effect.void
}

/** Logs that are known to be canonical, and the endpoint that gave them if it need not be asked again. */
export interface Known {
  readonly logs: ReadonlyArray<Log>
  readonly from?: Endpoint | undefined
  /** Whether these logs must do if no endpoint answers. */
  readonly suffices?: boolean | undefined
}

/**
 * The canonical logs of a range that some witness has and `known` lacks, or undefined if no endpoint has answered. An
 * answer can only add logs, so an empty one never takes anything back.
 */
export const missingFrom = (
  sync: Open,
  known: Known,
  range: Sizing.Range,
  query: Interest.Query,
): Effect.Effect<ReadonlyArray<Log> | undefined> =>
  Effect.gen(function* () {
    const { tracker } = sync.chain
    const { epoch } = tracker.view()
    const others = sync.witnesses.filter((witness) => witness !== known.from)
    const asked = others.length > 0 || sync.settings.kind === "crosschecker" ? others : sync.witnesses
    const answers = yield* Effect.forEach(asked, (witness) => testify(sync, witness, range, query), {
      concurrency: "unbounded",
    })
    if (known.from === undefined && !known.suffices && answers.every((answer) => answer === undefined)) {
      // An endpoint rests only so that it does not slow the others.
      for (const witness of sync.absent.keys()) sync.absent.set(witness, 0)
      return undefined
    }

    const knownKeys = new Set(known.logs.map(keyOf))
    const extra = ordered(answers.flatMap((logs) => logs ?? []).filter((log) => !knownKeys.has(keyOf(log))))
    const blocks = [...new Set(extra.map((log) => log.blockNumber))]
    const hashes = new Set(yield* Effect.forEach(blocks, (block) => canonicalHash(tracker, block), { concurrency: 8 }))
    const missing = extra.filter((log) => hashes.has(log.blockHash) && !sync.settings.crosscheck?.ignores(log))

    if (Chain.forkSince(tracker.view(), epoch) < range.to) return missing

    const all = [...known.logs, ...missing].filter((log) => wants(sync, log) && !sync.settings.crosscheck?.ignores(log))
    if (known.from !== undefined) yield* blame(sync, known.from, all, known.logs)
    yield* Effect.forEach(asked, (witness, at) => blame(sync, witness, all, answers[at]), { discard: true })
    return missing
  })
