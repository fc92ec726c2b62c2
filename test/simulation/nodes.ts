/** Makes a node of the test chain answer as badly as its plan says. */
import { Effect } from "effect"
import { refusalsOf } from "./refusals.js"

export const misbehave = (node, plan, world) => {
  const { history, roll, strikes } = world
  const refusals = refusalsOf(plan, roll)
  const isOmitted = (log) => Number.parseInt(log.transactionHash.slice(-2), 16) % 4 === plan.omits
  // As in reth, headers and transactions stay, and only what is read from receipts is gone.
  const isPruned = (height) => Number(height) < (world.stalled.get(node) ?? history.head().number) - plan.keeps
  const heightOf = (block) => history.blocks.get(block?.blockHash ?? block)?.number ?? block

  const getLogs = (filter, next) => {
    const span = filter.blockHash ? 1 : Number(filter.toBlock) - Number(filter.fromBlock) + 1
    const addresses = [filter.address ?? []].flat().length
    if (plan.maxRange && span > plan.maxRange) return Effect.succeed(refusals.cap("range"))
    if (plan.maxAddresses && addresses > plan.maxAddresses) return Effect.succeed(refusals.cap("addresses"))
    if (filter.blockHash && isPruned(heightOf(filter))) {
      return Effect.succeed({ error: { code: -32001, message: `block not found: hash ${filter.blockHash}` } })
    }
    // A node that hides an unknown hash cannot be seen through if it is behind a load balancer as well.
    const lags = !plan.hashBlind && strikes(plan.laggingBackend)
    return Effect.map(next(lags ? { lag: roll.int(1, 2) } : undefined), (reply) => {
      if (reply.error) return plan.hashBlind && filter.blockHash ? { result: [] } : reply
      const logs = reply.result.filter((log) => !isOmitted(log) && !isPruned(log.blockNumber))
      if (plan.maxResults && logs.length > plan.maxResults) return refusals.cap("results")
      return { result: plan.shuffles ? [...logs.toReversed(), ...logs.slice(0, 2)] : logs }
    })
  }

  const getBlockReceipts = (block, next) => {
    if (isPruned(heightOf(block))) return Effect.succeed({ result: null })
    return strikes(plan.emptyReceipts) ? Effect.succeed({ result: roll.pick(null, []) }) : next()
  }

  const getReceipt = (next) =>
    Effect.map(next(), (reply) => (isPruned(reply.result?.blockNumber) ? { result: null } : reply))

  const answer = ({ method, params }, next) => {
    if (method === "eth_subscribe" && !plan.pushes) {
      return Effect.succeed({ error: { code: -32601, message: "notifications not supported" } })
    }
    if (strikes(plan.errors)) return Effect.succeed(refusals.passing())
    if (method !== "eth_subscribe" && strikes(plan.garbage)) {
      return Effect.succeed({ result: roll.pick("0xzz", [{ address: 1 }], {}) })
    }
    if (method === "eth_getLogs") return getLogs(params[0], next)
    if (method === "eth_getBlockReceipts") return getBlockReceipts(params[0], next)
    return method === "eth_getTransactionReceipt" ? getReceipt(next) : next()
  }

  const told = (call, next) =>
    Effect.map(answer(call, next), (reply) => {
      const { result, error } = reply
      const gist = error?.message ?? (Array.isArray(result) ? `${result.length} items` : (result?.number ?? result))
      const params = JSON.stringify(call.params).replace(/(0x\w{10})\w{30,}/g, "$1")
      world.trace(`  ${plan.name} ${call.method} ${params} → ${gist}`)
      return reply
    })

  const push = ({ kind, result }) => {
    const lost = strikes(plan.lostPushes) || (kind === "logs" && isOmitted(result))
    return Effect.succeed(lost ? [] : [{ result }])
  }

  return Effect.all([
    node.latency(plan.latency),
    node.intercept(world.tells ? told : answer),
    node.interceptPushes(push),
  ])
}
