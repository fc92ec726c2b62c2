/** A journal in memory and in the store, kept equal by compare-and-set. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import type { Hex } from "../shared/hex.js"
import { idOf } from "../shared/log.js"
import type { JobChange } from "../store/job.js"
import { commitOnce, retryOutage } from "../store/outage.js"
import {
  ConflictError,
  type Commit as StoreCommit,
  type StoreError,
  type Service as StoreService,
} from "../store/service.js"
import { SyncError } from "./error.js"
import * as Format from "./format.js"
import type * as Journal from "./journal.js"

/** A change, and what else goes into its commit. */
export interface Commit {
  readonly change: Journal.Change
  readonly jobs?: ReadonlyArray<JobChange> | undefined
  readonly attachment?: string | undefined
  /** The change makes the followed addresses those of the present factory. */
  readonly refollowed?: boolean | undefined
}

/** The journal of one listener. Only that listener's handler fiber writes to it. */
export interface Ledger {
  /** A live view: it changes with each commit. */
  readonly state: Journal.State
  readonly checkpoint: () => Format.Checkpoint
  /** Stores and applies a change. It waits out an outage of the store. */
  readonly commit: (commit: Commit) => Effect.Effect<void, StoreError | ConflictError>
  /** Runs `body` and stores the change that it returns in one SQL transaction. */
  readonly transact: <A extends Commit, E, R>(
    body: Effect.Effect<A, E, R>,
  ) => Effect.Effect<A, E | StoreError | ConflictError, R>
  /** Reads the store again if a write's outcome is unknown. True if it did. */
  readonly refresh: Effect.Effect<boolean, StoreError | ConflictError | SyncError>
}

/** What a ledger is opened with. */
export interface Opening<E> {
  readonly name: string
  readonly chainId: number
  readonly filter: string
  readonly factory?: { readonly fingerprint: string; readonly fromBlock: number | undefined } | undefined
  /** Where to begin if the store has no checkpoint. */
  readonly begin: Effect.Effect<{ readonly origin: number; readonly start: number }, E>
}

type Mutable = {
  -readonly [K in keyof Journal.Position | "top"]: Journal.State[K]
} & {
  readonly anchors: Map<number, Hex>
  readonly events: Map<string, Journal.Entry>
  readonly followed: Map<Hex, Journal.Followed>
}

const apply = (state: Mutable, change: Journal.Change): void => {
  const { origin, height, floor, checked, unsure } = change
  const lowers = change.dropEvents.length > 0 && state.top > height
  Object.assign(state, { origin, height, floor, checked, unsure })
  for (const number of change.dropAnchors) state.anchors.delete(number)
  for (const id of change.dropEvents) state.events.delete(id)
  for (const address of change.unfollow) state.followed.delete(address)
  for (const anchor of change.putAnchors) state.anchors.set(anchor.number, anchor.hash)
  for (const entry of change.putEvents) state.events.set(idOf(entry.log), entry)
  for (const one of change.follow) state.followed.set(one.address, one)
  if (lowers) state.top = -1
  for (const { log } of lowers ? state.events.values() : change.putEvents) {
    state.top = Math.max(state.top, log.blockNumber)
  }
}

/** Loads a journal and takes it over: from here on, whoever wrote it before is stopped at their next commit. */
export const open = <E>(
  store: StoreService,
  opening: Opening<E>,
): Effect.Effect<Ledger, E | StoreError | ConflictError | SyncError> =>
  Effect.gen(function* () {
    const name = Format.PREFIX + opening.name
    const writer = (yield* Random.nextIntBetween(0, Number.MAX_SAFE_INTEGER)).toString(36)
    const stop = (reason: SyncError["reason"], detail: string): SyncError =>
      new SyncError({ reason, listener: opening.name, detail })
    const corrupt = (problem: string): SyncError =>
      stop("corrupt-checkpoint", `its stored checkpoint cannot be read (${problem}). Restore a backup, or reset it.`)

    const read = Effect.gen(function* () {
      const stored = Option.getOrUndefined(yield* retryOutage(store.read(name)))
      if (stored === undefined || stored.value === Format.FORGOTTEN)
        return { version: stored?.version ?? 0, value: undefined }
      return { version: stored.version, value: yield* Either.mapLeft(Format.readCheckpoint(stored.value), corrupt) }
    })

    const recordOf = (version: number, value: Format.Checkpoint, commit?: Commit): StoreCommit => ({
      name,
      version,
      value: JSON.stringify(value),
      ...(commit && Format.rowsOf(commit.change)),
      jobs: commit?.jobs,
    })

    const writePatiently = (version: number, value: Format.Checkpoint, commit?: Commit) =>
      commitOnce(store, recordOf(version, value, commit), retryOutage)

    const claim = Effect.gen(function* () {
      const stored = yield* read
      const { chainId, filter } = opening
      if (stored.value !== undefined && stored.value.chainId !== chainId) {
        return yield* stop(
          "wrong-chain",
          `its checkpoint is for chain ${stored.value.chainId}, and the endpoints serve chain ${chainId}. Use that chain's endpoints, another store or another name.`,
        )
      }
      if (stored.value !== undefined && stored.value.filter !== filter) {
        yield* Effect.logWarning(
          `The filter of "${opening.name}" has changed. It applies from block ${stored.value.height + 1}; reset the listener to apply it to earlier blocks.`,
        )
      }
      const fresh = Effect.map(opening.begin, ({ origin, start }) => ({
        chainId,
        height: origin,
        hash: null,
        origin,
        start,
        floor: origin,
        checked: origin,
        unsure: [],
        attachment: null,
      }))
      const last = stored.value
      // A checkpoint without a factory's digest shows a change only by its filter, or by where it began.
      const isSame =
        last === undefined || (last.filter === filter && (opening.factory?.fromBlock ?? Infinity) > last.origin)
      const factory = last?.factory ?? (opening.factory && (isSame ? opening.factory.fingerprint : ""))
      const value: Format.Checkpoint = { ...(last ?? (yield* fresh)), filter, factory, writer }
      yield* writePatiently(stored.version, value)
      return { version: stored.version + 1, value }
    })

    let current = yield* Effect.retry(claim, { times: 20, while: (error) => error instanceof ConflictError })
    let doubtful = false
    const state: Mutable = {
      origin: 0,
      height: 0,
      floor: 0,
      checked: 0,
      top: -1,
      unsure: new Set(),
      anchors: new Map(),
      events: new Map(),
      followed: new Map(),
    }

    const load = Effect.gen(function* () {
      const rows = yield* retryOutage(store.entries(name))
      const whole = yield* Either.mapLeft(Format.readJournal(current.value, rows), corrupt)
      for (const map of [state.anchors, state.events, state.followed]) map.clear()
      state.top = -1
      apply(state, whole)
    })
    yield* load

    const next = ({ change, attachment, refollowed }: Commit): Format.Checkpoint => ({
      ...current.value,
      height: change.height,
      hash:
        change.putAnchors.find((one) => one.number === change.height)?.hash ?? state.anchors.get(change.height) ?? null,
      floor: change.floor,
      checked: change.checked,
      unsure: [...change.unsure],
      attachment: attachment ?? current.value.attachment,
      factory: refollowed ? opening.factory?.fingerprint : current.value.factory,
    })

    const landed = (commit: Commit): void => {
      current = { version: current.version + 1, value: next(commit) }
      apply(state, commit.change)
      doubtful = false
    }

    const commit: Ledger["commit"] = (commit) =>
      Effect.uninterruptible(
        Effect.suspend(() => {
          doubtful = true
          return Effect.map(writePatiently(current.version, next(commit), commit), () => landed(commit))
        }),
      )

    const transact: Ledger["transact"] = (body) =>
      Effect.uninterruptibleMask((restore) => {
        doubtful = true
        const both = Effect.tap(restore(body), (commit) =>
          store.commit(recordOf(current.version, next(commit), commit)),
        )
        return Effect.tap(store.transaction?.(both) ?? both, (commit) => Effect.sync(() => landed(commit)))
      })

    /** A commit whose connection was lost may still be on its way. After this write, it has landed or never can. */
    const fence = Effect.gen(function* () {
      const { version, value } = yield* read
      if (value?.writer !== writer) return yield* new ConflictError({ record: name, expected: current.version })
      yield* writePatiently(version, value)
      return { version: version + 1, value }
    })

    const refresh = Effect.gen(function* () {
      if (!doubtful) return false
      current = yield* Effect.retry(fence, { times: 1, while: (error) => error instanceof ConflictError })
      yield* load
      doubtful = false
      return true
    })

    return { state, checkpoint: () => current.value, commit, transact, refresh }
  })
