/** A child process of main.ts: runs the seeds from `from` up to but without `to`, and sends it each outcome. */
import { runInVirtualTime } from "../support/virtualTime.js"
import { simulate } from "./simulate.js"

const { from, to, tells } = JSON.parse(process.argv[2])

// The nodes' faults make thousands of errors, whose stacks only a story shows.
if (!tells) Error.stackTraceLimit = 0

const problemsOf = (seed) =>
  runInVirtualTime(simulate(seed, tells ? console.log : undefined)).catch((error) => [String(error)])

for (let seed = from; seed < to && process.connected; seed++) {
  const before = process.cpuUsage()
  const problems = await problemsOf(seed)
  const { user, system } = process.cpuUsage(before)
  await new Promise((sent) => process.send({ seed, problems, millis: (user + system) / 1000 }, sent))
}
