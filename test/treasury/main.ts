/**
 * `npm run treasury -- [--sends 1000] [--sweeps 200] [--kills 12] [--seed 1] [--seconds 900]`: keyed payments through a
 * pool, and sweeps of deposit addresses, under faults. It passes if the chain shows each of them exactly once.
 */
import { parseArgs } from "node:util"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Duration, Effect } from "effect"
import { trial } from "./trial.js"

const sizes = { sends: 1000, sweeps: 200, kills: 12, seed: 1, seconds: 900 }
const { values } = parseArgs({
  options: Object.fromEntries(Object.keys(sizes).map((name) => [name, { type: "string" }])),
})
for (const [name, text] of Object.entries(values)) {
  if (!/^\d+$/.test(String(text))) {
    console.error(`--${name} takes a whole number, not ${JSON.stringify(text)}.`)
    process.exit(2)
  }
  Object.assign(sizes, { [name]: Number(text) })
}

Effect.gen(function* () {
  console.log(
    `Seed ${sizes.seed}: ${sizes.sends} payments from 5 keys and ${sizes.sweeps} sweeps, beside a stalled node.`,
  )
  const [took, result] = yield* Effect.timed(trial({ ...sizes, log: console.error }))
  console.log(`Kills: ${result.kills}`)
  console.log(`Lost replies: ${result.lostReplies}, of which ${result.lostBroadcastReplies} to broadcasts`)
  console.log(`Reorgs: ${result.reorgs}, which undid ${result.reorgedTransactions} transactions`)
  console.log(`On the chain: ${result.transfers} transfers in ${result.blocks} blocks`)
  console.log(`Payments by key: ${result.byHotAccount.join(", ")}`)
  for (const problem of result.problems.slice(0, 20)) console.log(`Wrong: ${problem}`)
  const verdict = result.problems.length === 0 ? "Each took effect exactly once" : `${result.problems.length} problems`
  console.log(`${verdict}, in ${Math.round(Duration.toSeconds(took))} s.`)
  if (result.problems.length > 0) process.exitCode = 1
}).pipe(NodeRuntime.runMain({ teardown: (exit) => process.exit(exit._tag === "Success" ? process.exitCode : 1) }))
