/** A child process of main.ts: runs the seeds from its first argument up to but without its second, and sends each outcome. */
import * as Sender from "./sender/simulate.js"
import * as Listeners from "./simulate.js"

const { problemsOf } = process.argv.includes("--sender") ? Sender : Listeners
const [from, to] = process.argv.slice(-2).map(Number)

// The nodes' faults make thousands of errors, whose stacks nobody reads here.
Error.stackTraceLimit = 0

for (let seed = from; seed < to && process.connected; seed++) {
  const before = process.cpuUsage()
  const problems = await problemsOf(seed)
  const { user, system } = process.cpuUsage(before)
  await new Promise((sent) => process.send({ seed, problems, millis: (user + system) / 1000 }, sent))
}
