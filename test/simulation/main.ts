/** `npm run simulate -- [COUNT] [--from SEED]` runs many seeds, and `--seed SEED` tells the story of one. */
import { parseArgs } from "node:util"
import { runInVirtualTime } from "../support/virtualTime.js"
import { simulate } from "./simulate.js"

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { from: { type: "string", default: "1" }, seed: { type: "string" } },
})
const [first, count] = values.seed ? [Number(values.seed), 1] : [Number(values.from), Number(positionals[0] ?? 1000)]

const problemsOf = (seed) => {
  try {
    return runInVirtualTime(simulate(seed, values.seed ? console.log : undefined))
  } catch (error) {
    return [String(error)]
  }
}

let failed = 0
for (let seed = first; seed < first + count; seed++) {
  if (seed > first && (seed - first) % 500 === 0) console.log(`${seed - first} seeds so far, ${failed} failed`)
  const problems = problemsOf(seed)
  if (problems.length === 0) continue
  failed++
  console.log(`Seed ${seed} failed (npm run simulate -- --seed ${seed}): ${problems.slice(0, 3).join("; ")}`)
}
console.log(`${count - failed} passed, ${failed} failed`)
process.exitCode = failed === 0 ? 0 : 1
