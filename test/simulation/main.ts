/**
 * `npm run simulate -- [COUNT] [--from SEED] [--jobs N]` runs many seeds, shared among N processes, and `--seed SEED`
 * tells the story of one. With `--sender`, they are the seeds of the sender's simulation.
 */
import { spawn } from "node:child_process"
import { once } from "node:events"
import { fileURLToPath } from "node:url"
import { parseArgs } from "node:util"
import { build } from "esbuild"

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    from: { type: "string", default: "1" },
    jobs: { type: "string", default: "1" },
    seed: { type: "string" },
    sender: { type: "boolean" },
  },
})

const kind = values.sender ? ["--sender"] : []

const positive = (name, text) => {
  if (/^[1-9]\d*$/.test(text)) return Number(text)
  console.error(`${name} must be a whole number above 0, and is ${JSON.stringify(text)}.`)
  process.exit(2)
}

const tell = async (seed) => {
  const { problemsOf } = await import(values.sender ? "./sender/simulate.js" : "./simulate.js")
  const problems = await problemsOf(seed, console.log)
  console.log(problems.length === 0 ? `Seed ${seed} passed` : `Seed ${seed} failed:\n${problems.join("\n")}`)
  return problems.length === 0
}

/** A run makes much short-lived garbage, and the collector's threads would only take the cores from the other jobs. */
const NODE_FLAGS = ["--min-semi-space-size=32", "--max-semi-space-size=32", "--single-threaded-gc"]
const ROOT = fileURLToPath(new URL("../..", import.meta.url))

const runMany = async (first, count, jobs) => {
  // A bundle is about a quarter faster than the same code under tsx, which names every closure as it is made.
  const { outputFiles } = await build({
    absWorkingDir: ROOT,
    entryPoints: ["test/simulation/worker.ts"],
    bundle: true,
    packages: "external",
    platform: "node",
    format: "esm",
    write: false,
  })
  let [done, failed, cpuMillis] = [0, 0, 0]
  const hear = ({ seed, problems, millis }) => {
    cpuMillis += millis
    if (problems.length > 0) {
      failed++
      console.log(
        `Seed ${seed} failed (npm run simulate -- ${[...kind, "--seed", seed].join(" ")}): ${problems.slice(0, 3).join("; ")}`,
      )
    }
    if (++done % 500 === 0 && done < count) console.log(`${done} seeds so far, ${failed} failed`)
  }
  const runShare = (_, job) => {
    const bounds = [job, job + 1].map((at) => String(first + Math.floor((at * count) / jobs)))
    const child = spawn(process.execPath, [...NODE_FLAGS, "--input-type=module", "-", ...kind, ...bounds], {
      cwd: ROOT,
      stdio: ["pipe", "inherit", "inherit", "ipc"],
    })
    child.stdin.end(outputFiles[0].text)
    return once(child.on("message", hear), "close")
  }
  await Promise.all(Array.from({ length: jobs }, runShare))
  const unrun = done < count ? `, ${count - done} not run` : ""
  console.log(`${done - failed} passed, ${failed} failed${unrun}, ${Math.round(cpuMillis / done)} ms of CPU a seed`)
  return done - failed === count
}

const passed = await (values.seed === undefined
  ? runMany(
      positive("--from", values.from),
      positive("COUNT", positionals[0] ?? "1000"),
      positive("--jobs", values.jobs),
    )
  : tell(positive("--seed", values.seed)))
process.exitCode = passed ? 0 : 1
