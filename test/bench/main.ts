/** `npm run bench -- [NAME …]`: each benchmark beside its baseline, in the same run. */
const benchmarks = {
  backfill: async () => (await import("./backfill.js")).benchBackfill(),
  memory: async () => (await import("./backfill.js")).benchMemory(),
  factory: async () => (await import("./backfill.js")).benchFactory(),
  latency: async () => (await import("./tip.js")).benchLatency(),
  calls: async () => (await import("./tip.js")).benchCalls(),
  journal: async () => (await import("./journal.js")).benchJournal(),
  supervision: async () => (await import("./supervision.js")).benchSupervision(),
  tasks: async () => (await import("./tasks.js")).benchTasks(),
  backends: async () => (await import("./backends.js")).benchBackends(),
  sends: async () => (await import("./sends.js")).benchSends(),
  plasma: async () => (await import("./plasma.js")).benchPlasma(),
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(benchmarks)
const unknown = names.find((name) => !Object.hasOwn(benchmarks, name))
if (unknown !== undefined) {
  console.error(`There is no benchmark "${unknown}". Choose from: ${Object.keys(benchmarks).join(", ")}.`)
  process.exit(2)
}
for (const name of names) await benchmarks[name]()
