/** Runs a transactor for each account of a pool that is in use: always for a hot one, and for any other until it is idle. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Chain } from "../../chain/service.js"
import type { Hex } from "../../shared/hex.js"
import * as Watch from "../../shared/watch.js"
import type { Store } from "../../store/service.js"
import { describe, type Supervision } from "../../supervision/api.js"
import { TransactionError } from "../error.js"
import * as Single from "../make.js"
import * as Metrics from "../metrics.js"
import type { Service } from "../service.js"
import { type Account, addressOf, type PoolSettings } from "./options.js"
import type { Registry } from "./registry.js"

/** An account that is in use. */
export interface Member {
  readonly address: Hex
  readonly changes: Watch.Watch
  /** Its transactor, or why it has none. Undefined while that starts. */
  transactor: Exit.Exit<Service, TransactionError> | undefined
  /** How many calls are using it. */
  users: number
  /** Whether a call has used it since it was last checked for being idle. */
  wasUsed: boolean
  /** Whether the registry's mark has been written since its transactor started. */
  isMarked: boolean
  /** The keys of sends that ended without a clear answer, and so may yet be stored. Undefined stands for no key. */
  readonly inDoubt: Set<string | undefined>
}

/** The accounts of one pool. */
export interface Members {
  /** Those that are in use, by address. */
  readonly active: ReadonlyMap<Hex, Member>
  /** Starts an account's transactor, unless it runs. */
  readonly wake: (registry: Registry, address: Hex) => Member
  /** Wakes an account, and keeps it awake meanwhile. */
  readonly use: <A, E>(
    registry: Registry,
    address: Hex,
    act: (transactor: Service, member: Member) => Effect.Effect<A, E>,
  ) => Effect.Effect<A, E | TransactionError>
}

const LOOKUPS_AT_ONCE = 32

const release = (member: Member): Effect.Effect<void> =>
  Effect.sync(() => {
    member.users--
    member.wasUsed = true
  })

/** Keeps an account awake while an effect runs. */
export const holding = <A, E>(member: Member, effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.acquireUseRelease(
    Effect.sync(() => member.users++),
    () => effect,
    () => release(member),
  )

/** Asks the user for an account that is not hot, and checks that it is the one that was asked for. */
const lookUp = <R>(settings: PoolSettings<R>, address: Hex): Effect.Effect<Account, TransactionError, R> =>
  Effect.gen(function* () {
    const failure = (reason: TransactionError["reason"], detail: string) =>
      new TransactionError({ reason, account: address, detail })
    const account = yield* Effect.suspend(() => settings.findAccount?.(address) ?? Effect.succeed(undefined)).pipe(
      Effect.timeout(settings.timeout),
      Effect.catchAllCause((cause) => {
        const why = describe(Cause.squash(cause)).replace(/[\da-f]{64,}/gi, "<redacted>")
        return failure("signing-failed", `"findAccount" failed: ${why}`)
      }),
    )
    if (account === undefined || account === null) {
      return yield* failure("unknown-sender", `the pool lacks it. Put it in "accounts", or have "findAccount" give it.`)
    }
    const found = yield* Effect.mapError(addressOf(account, settings), ({ problem }) =>
      failure("unknown-sender", `"findAccount" gave nothing that signs: ${problem}`),
    )
    if (found !== address) return yield* failure("unknown-sender", `"findAccount" gave another account, ${found}.`)
    return account
  })

/** Gives meters that all record under one name, so that no series is left behind for each account. */
const sharedMeters = (name: string): (() => Metrics.Meter) => {
  const meter = Metrics.make(name)
  let total = 0
  return () => {
    let own = 0
    const pending = (count: number) =>
      Effect.suspend(() => {
        total += count - own
        own = count
        return meter.pending(total)
      })
    return { ...meter, pending, balance: undefined }
  }
}

/** Whether a transactor has loaded its record, and watches no transaction. */
const isEmpty = (transactor: Service): Effect.Effect<boolean> =>
  Effect.map(
    Effect.option(Effect.zipRight(transactor.find(0), transactor.status)),
    Option.exists(({ pending, mined }) => pending + mined === 0),
  )

/** Makes the members of a pool. Their transactors get the present context, never that of the call that wakes them. */
export const make = <R>(
  settings: PoolSettings<R>,
): Effect.Effect<Members, never, R | Chain | Store | Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    const fork = yield* FiberSet.makeRuntime<R | Chain | Store | Supervision>()
    const lookups = yield* Effect.makeSemaphore(LOOKUPS_AT_ONCE)
    const newMeter = sharedMeters(settings.name)
    const active = new Map<Hex, Member>()

    const publish = (member: Member, transactor: Member["transactor"]): void => {
      member.transactor = transactor
      Watch.notify(member.changes)
    }

    /** Runs one transactor until it is idle. */
    const runOnce = (member: Member, account: Account, meter: Metrics.Meter | undefined) =>
      Effect.gen(function* () {
        const transactor = yield* Effect.mapError(
          Single.make({ ...settings.shared, account }, meter),
          ({ message }) => new TransactionError({ reason: "not-running", account: member.address, detail: message }),
        )
        member.isMarked = false
        member.inDoubt.clear()
        publish(member, Exit.succeed(transactor))
        if (settings.hot.has(member.address)) return yield* Effect.never
        const isUnused = (): boolean => member.users === 0 && !member.wasUsed
        do {
          member.wasUsed = false
          yield* Effect.sleep(settings.pollInterval)
        } while (!(isUnused() && (yield* isEmpty(transactor)) && isUnused()))
        publish(member, undefined)
      }).pipe(Effect.scoped)

    const serve = (registry: Registry, member: Member) =>
      Effect.gen(function* () {
        const hot = settings.hot.get(member.address)
        const account = hot ?? (yield* lookups.withPermits(1)(lookUp(settings, member.address)))
        const meter = hot === undefined ? newMeter() : undefined
        do {
          yield* runOnce(member, account, meter)
          // A commit that is in doubt may still land. The next transactor's claim on the record settles that.
          if (member.inDoubt.size === 0) yield* registry.mark(member.address, false)
        } while (member.inDoubt.size > 0 || member.users > 0)
        active.delete(member.address)
      }).pipe(
        Effect.onError((cause) =>
          Effect.sync(() => {
            active.delete(member.address)
            const detail = "the pool has stopped. Nothing was sent."
            const stopped = () => new TransactionError({ reason: "not-running", account: member.address, detail })
            publish(member, Exit.fail(Option.getOrElse(Cause.failureOption(cause), stopped)))
          }),
        ),
        Effect.ignore,
      )

    const wake: Members["wake"] = (registry, address) => {
      const known = active.get(address)
      if (known !== undefined) return known
      const unused = { transactor: undefined, users: 0, wasUsed: false, isMarked: false }
      const member: Member = { ...unused, address, changes: Watch.make(), inDoubt: new Set() }
      active.set(address, member)
      fork(Effect.interruptible(serve(registry, member)))
      return member
    }

    return {
      active,
      wake,
      use: (registry, address, act) =>
        Effect.acquireUseRelease(
          Effect.sync(() => {
            const member = wake(registry, address)
            member.users++
            return member
          }),
          (member) =>
            Effect.flatMap(Effect.flatten(Watch.until([member.changes], () => member.transactor)), (transactor) =>
              act(transactor, member),
            ),
          release,
        ),
    }
  })
