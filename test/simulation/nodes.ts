/** Makes a node of the test chain misbehave as its plan says. */
import { Effect } from "effect"

const refusal = (code, message) => Effect.succeed({ error: { code, message } })

export const misbehave = (node, plan, world) => {
  const { chance, int, pick } = world.roll
  const isOmitted = (log) => Number.parseInt(log.transactionHash.slice(-2), 16) % 4 === plan.omits

  const getLogs = (filter, next) => {
    const span = filter.blockHash ? 1 : Number(filter.toBlock) - Number(filter.fromBlock) + 1
    if (plan.maxRange && span > plan.maxRange) return refusal(-32602, "block range is too wide")
    // A node that hides an unknown hash cannot be seen through if it is behind a load balancer as well.
    const lags = !world.calm && !plan.hashBlind && chance(plan.laggingBackend)
    return Effect.map(next(lags ? { lag: int(1, 2) } : undefined), (reply) => {
      if (reply.error) return plan.hashBlind && filter.blockHash ? { result: [] } : reply
      if (plan.maxResults && reply.result.length > plan.maxResults) {
        return { error: { code: -32005, message: `query returned more than ${plan.maxResults} results` } }
      }
      const logs = reply.result.filter((log) => !isOmitted(log))
      return { result: plan.shuffles ? [...logs.toReversed(), ...logs.slice(0, 2)] : logs }
    })
  }

  const answer = ({ method, params }, next) => {
    if (method === "eth_subscribe" && !plan.pushes) return refusal(-32601, "notifications not supported")
    if (!world.calm && chance(plan.errors)) {
      return pick(
        refusal(-32603, "internal error"),
        refusal(429, "Too Many Requests"),
        refusal(-32002, "request timed out"),
      )
    }
    if (!world.calm && method !== "eth_subscribe" && chance(plan.garbage)) {
      return Effect.succeed(pick({ result: "0xzz" }, { result: [{ address: 1 }] }, { result: {} }))
    }
    return method === "eth_getLogs" ? getLogs(params[0], next) : next()
  }

  const push = ({ kind, result }) => {
    const lost = (!world.calm && chance(plan.lostPushes)) || (kind === "logs" && isOmitted(result))
    return Effect.succeed(lost ? [] : [{ result }])
  }

  return Effect.all([node.latency(plan.latency), node.intercept(answer), node.interceptPushes(push)])
}
