/** What each kind of subscription pushes when something happens. */
import * as Either from "effect/Either"
import { logFilter, syncStatus } from "./answer.js"
import type { Block, Transaction, View } from "./ledger.js"
import type { Reply } from "./types.js"
import * as Wire from "./wire.js"

/** Something that happened to a node. */
export interface Change {
  readonly view: View
  readonly orphaned: ReadonlyArray<Block>
  readonly added: ReadonlyArray<Block>
  readonly tip: Block
  readonly submitted: ReadonlyArray<Transaction>
  readonly lagChanged: boolean
}

/** A subscription: the results that it pushes for a change. */
export type Feed = (change: Change) => ReadonlyArray<unknown>

const heads: Feed = ({ orphaned, added, tip }) =>
  (added.length === 0 && orphaned.length > 0 ? [tip] : added).map(Wire.header)

const syncing: Feed = ({ view, lagChanged }) => {
  const status = syncStatus(view)
  return lagChanged ? [status && { syncing: true, status }] : []
}

/** The feed that the parameters of eth_subscribe ask for, or the node's refusal. */
export const feedOf = ([kind, option]: ReadonlyArray<unknown>): Either.Either<Feed, Reply> => {
  switch (kind) {
    case "newHeads":
      return Either.right(heads)
    case "syncing":
      return Either.right(syncing)
    case "newPendingTransactions":
      return Either.right(({ view, submitted }) =>
        submitted.map((sent) => (option === true ? Wire.transaction(sent, view.ledger.chainId) : sent.hash)),
      )
    case "logs":
      return Either.map(logFilter(option ?? {}), (passes) => {
        const logsOf = (blocks: ReadonlyArray<Block>, removed: boolean) =>
          blocks.flatMap((block) => block.logs.filter(passes).map((log) => Wire.log(log, removed)))
        return ({ orphaned, added }) => [...logsOf(orphaned, true), ...logsOf(added, false)]
      })
    default:
      return Either.left({
        error: { code: -32601, message: `no ${JSON.stringify(kind)} subscription in eth namespace` },
      })
  }
}
