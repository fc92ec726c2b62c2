/** The block getter: downloads the blocks whose roots are on the root chain, checks them, and applies them in order. */
import { RootChainCoordinator, Supervision } from "chainwarden"
import * as Clock from "effect/Clock"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type { Hex } from "viem"
import * as Core from "../core/blockGetter.js"
import * as ExitProcessor from "../core/exitProcessor.js"
import { BLOCK_INTERVAL } from "../core/position.js"
import { Alarms } from "../shared/alarms.js"
import * as Shared from "../shared/config.js"
import { Database } from "../shared/database.js"
import { classify, EthereumError, FatalError } from "../shared/errors.js"
import { RootChain } from "../shared/rootChain.js"
import { Auditor, type Halt } from "./auditor.js"
import { settings } from "./config.js"
import { Operator } from "./operator.js"

class HaltError extends Data.TaggedError("HaltError")<{ readonly why: Halt }> {}

/** The blocks that are downloaded and not applied, or else when their download first failed. By hash. */
type Downloads = ReadonlyMap<Hex, Either.Either<Core.Served, number>>

const syncedHeight = Effect.gen(function* () {
  const synced = yield* (yield* Database).get("synced")
  return Number(synced ?? Math.max(0, (yield* Shared.settings).fromBlock - 1))
})

const checkSlaMargin = Effect.gen(function* () {
  const [{ slaMargin, forceSlaMargin }, { blockTime }] = yield* Effect.all([settings, Shared.settings])
  const { minExitPeriod } = yield* (yield* RootChain).terms
  if (forceSlaMargin || ExitProcessor.isSafeSla(slaMargin, Duration.toSeconds(blockTime), minExitPeriod)) return
  const detail = `${slaMargin} blocks outlast the exit period of ${minExitPeriod} s. Lower PLASMA_SLA_MARGIN, or set PLASMA_FORCE_SLA_MARGIN.`
  return yield* new FatalError({ reason: "unsafe_sla_margin", detail })
})

const checkExits = Effect.gen(function* () {
  const { findings } = yield* (yield* Auditor).audit
  if (ExitProcessor.isFatal(findings)) return yield* new HaltError({ why: { event: "unchallenged_exit" } })
})

/** The submissions in a range that are still to apply. */
const findDue = (range: Core.Range) =>
  Effect.gen(function* () {
    const [rootChain, database] = yield* Effect.all([RootChain, Database])
    const found = range.from > range.to ? [] : yield* rootChain.submissions(range)
    const applied = found[0] === undefined ? [] : yield* database.blocksFrom(found[0].blknum)
    const replaced = found.find((one, at) => applied[at]?.blknum === one.blknum && applied[at].hash !== one.hash)
    if (replaced) return yield* new HaltError({ why: Core.invalid(replaced, "root_replaced") })
    const next = (yield* database.topBlock).blknum + BLOCK_INTERVAL
    const message = `The node's logs skip a child block from ${next} on. Check PLASMA_FROM_BLOCK and PLASMA_REORG_MARGIN.`
    return Core.outstanding(found, next) ?? (yield* new EthereumError({ message }))
  })

/** Downloads what is missing of the first few, and forgets the rest. */
const download = (due: ReadonlyArray<Core.Submission>, held: Downloads) =>
  Effect.gen(function* () {
    const [operator, { maxUnapplied, downloads }] = yield* Effect.all([Operator, settings])
    const one = ({ hash }: Core.Submission) =>
      Effect.suspend(() => held.get(hash) ?? Effect.flip(Clock.currentTimeMillis)).pipe(
        Effect.catchAll((since) => Effect.mapError(operator.getBlock(hash), () => since)),
        Effect.either,
        Effect.map((outcome) => [hash, outcome] as const),
      )
    return new Map(yield* Effect.forEach(due.slice(0, maxUnapplied), one, { concurrency: downloads }))
  })

/** Stores a block together with the height that it completes. False if it has to wait for deposits. */
const apply = (submission: Core.Submission, block: Core.Served, synced: number) =>
  Effect.gen(function* () {
    const [database, { domain }] = yield* Effect.all([Database, RootChain])
    const halt = (error: Core.BlockError) => new HaltError({ why: Core.invalid(submission, error) })
    const transactions = yield* Effect.mapError(Core.validate(domain, submission, block), halt)
    const height = Number((yield* RootChainCoordinator.heights).get("depositor") ?? -1)
    return yield* database.atomically(
      Effect.gen(function* () {
        const known = yield* database.utxos(transactions.flatMap(({ tx }) => tx.inputs))
        const result = Core.execute(known, submission, transactions, { height, newest: yield* database.newestDeposit })
        if (Either.isLeft(result)) return result.left === "tx_execution" ? yield* halt(result.left) : false
        yield* Effect.all([
          database.record(result.right),
          database.addBlock(submission),
          database.set("synced", `${synced}`),
        ])
        return true
      }),
    )
  })

/** Goes as far as the guide and the operator allow. `behind` says that another round can do more at once. */
const round = (syncHeight: number, before: Downloads) =>
  Effect.gen(function* () {
    const [database, own, start] = yield* Effect.all([Database, settings, syncedHeight])
    const range = Core.scanRange(start, syncHeight, own)
    const due = yield* findDue(range)
    const held = yield* download(due, before)
    for (const [at, submission] of due.entries()) {
      const block = held.get(submission.hash)
      if (block === undefined) return { held, behind: true }
      if (Either.isLeft(block)) {
        const waited = (yield* Clock.currentTimeMillis) - block.left
        const why = Core.withheld(submission, waited, Duration.toMillis(own.withholdingAfter))
        if (why !== undefined && before.has(submission.hash)) return yield* new HaltError({ why })
      }
      const synced = Core.syncedHeight(start, range, due.slice(at + 1))
      if (Either.isLeft(block) || !(yield* apply(submission, block.right, synced))) return { held, behind: false }
      held.delete(submission.hash)
      yield* Effect.logInfo(`Applied block ${submission.blknum}`)
      yield* checkExits
    }
    if (due.length === 0 && range.to > start) yield* database.set("synced", `${range.to}`)
    return { held, behind: range.to < syncHeight }
  })

const worker = Effect.gen(function* () {
  const [alarms, auditor, { pollInterval }] = yield* Effect.all([Alarms, Auditor, Shared.settings])
  const member = yield* RootChainCoordinator.join({
    name: "block_getter",
    waitsFor: [{ name: "depositor", noMargin: true }],
  })
  // It outlives the worker's restarts, so that a flapping Ethereum node does not reset the withholding clock.
  let held: Downloads = new Map()

  const follow = Effect.gen(function* () {
    yield* checkSlaMargin
    yield* RootChainCoordinator.awaitHeight("exit_challenger", -1)
    yield* checkExits
    while (true) {
      yield* member.checkIn(yield* syncedHeight)
      const guide = yield* member.guide
      if (guide !== "nosync") {
        const outcome = yield* round(Number(guide.syncHeight), held)
        held = outcome.held
        if (outcome.behind) continue
        yield* Effect.all([alarms.set("boot_in_progress", false), Supervision.healthy])
        yield* member.checkIn(yield* syncedHeight)
      }
      yield* Effect.sleep(pollInterval)
    }
  })

  const run = Effect.catchTag(follow, "HaltError", ({ why }) =>
    Effect.all([
      auditor.halt(why),
      alarms.set("boot_in_progress", false),
      Effect.flatMap(syncedHeight, member.checkIn),
    ]),
  )
  return Supervision.worker({ name: "block_getter", restart: "transient", run, classify })
})

/** The block getter. After a halt it stays stopped, and holds back the finalizers, until the watcher is restarted. */
export const layer = Layer.unwrapScoped(worker)
