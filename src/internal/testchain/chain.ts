/** A test chain: one blockchain, and the nodes that serve it. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { type ChainEvent, toEvent } from "../abi/event.js"
import type { Head } from "../chain/service.js"
import * as Options from "../shared/options.js"
import * as Blockchain from "./blockchain.js"
import { checkTransaction, encodeLog } from "./encode.js"
import { type Member, makeNode } from "./node.js"
import type { TestChain, TransactionOptions } from "./types.js"

const DEFAULT_NODE = "test"
const RAW = { eventName: undefined, args: undefined }

/** Makes a chain that has only its genesis block. */
export const makeChain = (chainId: number, finalityDepth: number): TestChain => {
  const members = new Map<string, Member>()
  let blockchain = Blockchain.genesis(chainId, finalityDepth)

  const nodeNamed = (name: string) => {
    const member = members.get(name) ?? makeNode(name, () => blockchain)
    members.set(name, member)
    return member.node
  }
  const head = (): Head => {
    const { number, hash, parentHash, timestamp } = Blockchain.head(blockchain)
    return { number: BigInt(number), hash, parentHash, timestamp: BigInt(timestamp) }
  }
  const advance = (next: Blockchain.Blockchain, submitted: ReadonlyArray<Blockchain.Transaction> = []) => {
    blockchain = next
    for (const member of members.values()) member.announce(submitted)
    return head()
  }
  /** Runs a change in one step, so that no fiber sees half of it. */
  const step = <A>(change: () => Options.Checked<A>) => Effect.orDie(Effect.suspend(change))

  const submit = (options: TransactionOptions) =>
    Either.map(checkTransaction(options), (draft) => {
      const [transaction, next] = Blockchain.submit(blockchain, draft)
      advance(next, [transaction])
      return transaction.hash
    })

  return {
    chainId,
    endpoint: nodeNamed(DEFAULT_NODE).endpoint,
    node: (options) => step(() => Either.map(Options.name("name", options?.name ?? DEFAULT_NODE), nodeNamed)),
    emit: (log) =>
      step(() => Either.flatMap("abi" in log ? encodeLog(log) : Either.right(log), (raw) => submit({ logs: [raw] }))),
    transact: (options) => step(() => submit(options)),
    mine: (count = 1) =>
      step(() => Either.map(Options.integer("count", count), (count) => advance(Blockchain.mine(blockchain, count)))),
    reorg: (depth, options) =>
      step(() =>
        Either.gen(function* () {
          const height = Blockchain.head(blockchain).number
          if ((yield* Options.integer("depth", depth)) > height) {
            return yield* Options.refuse("depth", `${depth} is more than the ${height} blocks mined so far.`)
          }
          const length = yield* Options.integer("length", options?.length ?? depth + 1)
          return advance(Blockchain.reorg(blockchain, depth, length, options?.keepTransactions ?? false))
        }),
      ),
    drop: Effect.suspend(() => Effect.forEach(members.values(), ({ node }) => node.drop, { discard: true })),
    head: Effect.sync(head),
    logs: Effect.sync(() =>
      blockchain.canonical.flatMap((block) =>
        block.logs.map((log) => toEvent(log, RAW, chainId, "sync") as ChainEvent<undefined, undefined>),
      ),
    ),
  }
}
