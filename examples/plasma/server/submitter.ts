/** Runs the block queue: forms blocks, and sends each root until it is mined. */
import { RootChainCoordinator, Supervision } from "chainwarden"
import * as Effect from "effect/Effect"
import { formatEther } from "viem"
import * as BlockQueue from "../core/blockQueue.js"
import { Alarms } from "../shared/alarms.js"
import * as Shared from "../shared/config.js"
import { Database } from "../shared/database.js"
import { classify, FatalError } from "../shared/errors.js"
import { RootChain } from "../shared/rootChain.js"
import { Authority } from "./authority.js"
import { settings } from "./config.js"
import * as Listeners from "./listeners.js"
import { Payments } from "./payments.js"

/** Loads the queue, once the database is known to be the one behind the contract. */
const load = Effect.gen(function* () {
  const [rootChain, database, { queue }] = yield* Effect.all([RootChain, Database, settings])
  const height = yield* rootChain.height
  const mined = yield* rootChain.minedAt(height)
  const stored = yield* database.blocksFrom(BlockQueue.finalBlock(queue, mined.blknum) + 1)
  const reason = BlockQueue.mismatch(stored, mined)
  if (reason === undefined) return BlockQueue.start(queue, stored, { height, mined: mined.blknum })
  const detail = `the contract's block ${mined.blknum} is not in this database. Start with the one that made it.`
  return yield* new FatalError({ reason, detail })
})

/** Until the listeners have caught up, the set may still hold outputs that have exited. */
const catchUp = (height: number) =>
  Effect.flatMap(Shared.settings, ({ depositMargin, fromBlock }) =>
    Effect.forEach(height - depositMargin < fromBlock ? [] : Listeners.names, (name) =>
      RootChainCoordinator.awaitHeight(name, height - depositMargin),
    ),
  )

const reportReserve = Effect.gen(function* () {
  const { required, balance, days } = yield* (yield* Authority).reserve
  const report = `Gas reserve: ${formatEther(required)} ETH covers ${days} days. The authority has ${formatEther(balance)} ETH.`
  yield* balance < required ? Effect.logWarning(report) : Effect.logInfo(report)
})

const step = (before: BlockQueue.Queue) =>
  Effect.gen(function* () {
    const [rootChain, authority, payments, alarms] = yield* Effect.all([RootChain, Authority, Payments, Alarms])
    const height = yield* rootChain.height
    const mined = yield* rootChain.minedAt(height)
    // A block that the queue lacks means a reorg past its margin, or a root that is not ours. Loading tells which.
    const known = mined.blknum === before.mined || before.blocks.some(({ hash }) => hash === mined.hash)
    let queue = known ? BlockQueue.tick(before, { height, mined: mined.blknum }) : yield* load
    const formed = BlockQueue.mayForm(queue) ? yield* payments.formBlock : undefined
    if (formed !== undefined) {
      queue = BlockQueue.enqueue(queue, formed)
      yield* Effect.logInfo(`Formed block ${formed.blknum}, ${formed.hash}`)
    }
    for (const block of BlockQueue.unmined(queue)) yield* authority.submit(block, queue.gasPrice)
    yield* alarms.set("block_submit_stalled", BlockQueue.isStalled(queue))
    yield* Supervision.healthy
    return queue
  })

const run = Effect.gen(function* () {
  const [alarms, authority, { queueInterval }] = yield* Effect.all([Alarms, Authority, settings])
  yield* authority.verify
  let queue = yield* load
  yield* reportReserve
  yield* catchUp(queue.height)
  yield* Effect.acquireRelease(alarms.set("boot_in_progress", false), () => alarms.set("boot_in_progress", true))
  while (true) queue = yield* Effect.zipLeft(step(queue), Effect.sleep(queueInterval))
})

/** The block queue. The server takes payments only while it runs. */
export const layer = Supervision.worker({ name: "block_queue", run, classify })
