/**
 * `npm run simulate -- [COUNT] [--from SEED] [--jobs N]` runs many seeds, shared among N processes, and `--seed SEED`
 * tells the story of one.
 */
import { fork } from "node:child_process"
import { once } from "node:events"
import { parseArgs } from "node:util"

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { from: { type: "string", default: "1" }, jobs: { type: "string", default: "1" }, seed: { type: "string" } },
})

const positive = (name, text) => {
  if (/^[1-9]\d*$/.test(text)) return Number(text)
  console.error(`${name} must be a whole number above 0, and is ${JSON.stringify(text)}.`)
  process.exit(2)
}
const first = values.seed === undefined ? positive("--from", values.from) : positive("--seed", values.seed)
const count = values.seed === undefined ? positive("The count", positionals[0] ?? "1000") : 1
const jobs = Math.min(count, positive("--jobs", values.jobs))

/** A run makes much short-lived garbage, and helper threads would only take the cores from the other jobs. */
const NODE_FLAGS = ["--min-semi-space-size=32", "--max-semi-space-size=32", "--single-threaded-gc"]

let [done, failed, cpuMillis] = [0, 0, 0]
const hear = ({ seed, problems, millis }) => {
  cpuMillis += millis
  if (problems.length > 0) {
    failed++
    console.log(`Seed ${seed} failed (npm run simulate -- --seed ${seed}): ${problems.slice(0, 3).join("; ")}`)
  }
  if (++done % 500 === 0 && done < count) console.log(`${done} seeds so far, ${failed} failed`)
}

const runShare = (job) => {
  const [from, to] = [job, job + 1].map((at) => first + Math.floor((at * count) / jobs))
  const order = JSON.stringify({ from, to, tells: values.seed !== undefined })
  const child = fork(new URL("worker.ts", import.meta.url), [order], { execArgv: [...process.execArgv, ...NODE_FLAGS] })
  return once(child.on("message", hear), "close")
}
await Promise.all(Array.from({ length: jobs }, (_, job) => runShare(job)))

const unrun = done < count ? `, ${count - done} not run` : ""
console.log(`${done - failed} passed, ${failed} failed${unrun}, ${Math.round(cpuMillis / done)} ms of CPU a seed`)
process.exitCode = done - failed === count ? 0 : 1
