/** Reads a config file with the files that it names, and checks all that can be checked before anything starts. */
import { dirname, resolve } from "node:path"
import * as FileSystem from "@effect/platform/FileSystem"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Abi from "../../Abi.js"
import { check as checkChain } from "../../internal/chain/make.js"
import * as Settings from "../../internal/listener/options.js"
import * as PoolOptions from "../../internal/rpc/options.js"
import * as Options from "../../internal/shared/options.js"
import { readText } from "../../internal/shared/text.js"
import { advice } from "../../internal/shared/words.js"
import * as Replayer from "../../Replayer.js"
import { badInput, type CliError } from "../error.js"
import { isUrl, problemWith } from "../store.js"
import * as Document from "./document.js"
import { conflicts, type Job, type Plan, type Sink } from "./plan.js"
import { type Config, decode, type Entry } from "./schema.js"

const MOST_PROBLEMS = 20

const SECTIONS = [
  ["listeners", "listener"],
  ["replays", "replayer"],
  ["crosschecks", "crosschecker"],
] as const

/** The error for what is wrong with a config file. */
export const refusal = (file: string, problems: ReadonlyArray<string>): CliError => {
  const more = problems.length > MOST_PROBLEMS ? ["and more."] : []
  const lines = [...problems.slice(0, MOST_PROBLEMS), ...more]
  return badInput(
    `Cannot use ${Options.quote(file)}:${lines.map((line) => (lines.length > 1 ? "\n  " : " ") + line).join("")}`,
  )
}

/** An option's problem, with the path of the option. */
export const located = (at: string, { option, problem }: Options.OptionError): string =>
  `${at}${option === "name" ? "" : `.${option}`}: ${problem}`

const abiOf = (folder: string, option: string, sources: ReadonlyArray<string>, contract?: string) =>
  Effect.gen(function* () {
    const fs = yield* FileSystem.FileSystem
    const paths = yield* Effect.forEach(sources, (source) =>
      Effect.map(
        Effect.orElseSucceed(fs.exists(resolve(folder, source)), () => false),
        (isFile) => (isFile || !/[({]/.test(source) ? resolve(folder, source) : source),
      ),
    )
    return yield* Abi.load(paths, { contract })
  }).pipe(Effect.mapError(({ message }) => new Options.OptionError({ option, problem: message })))

const chainOf = ({ chains }: Config, chain: string | undefined): Options.Checked<string> => {
  const names = Object.keys(chains)
  const name = chain ?? (names.length === 1 ? names[0] : undefined)
  if (name !== undefined && names.includes(name)) return Either.right(name)
  const hint = advice(name ?? "", names) || ` The chains: ${names.join(", ") || "none"}.`
  return Options.refuse("chain", `${name === undefined ? "it is missing" : "there is no such chain"}.${hint}`)
}

const sinkOf = (folder: string, sink: NonNullable<Entry["sink"]>): Sink => {
  if (sink === "stdout") return { _tag: "Stdout" }
  if (sink.webhook !== undefined) return { _tag: "Webhook", ...sink.webhook }
  return { _tag: sink.file === undefined ? "Module" : "File", path: resolve(folder, sink.file ?? sink.module ?? "") }
}

const jobOf = (folder: string, config: Config, { at, kind, name }: Pick<Job, "at" | "kind" | "name">, entry: Entry) =>
  Effect.gen(function* () {
    const {
      chain,
      sink = kind === "crosschecker" ? undefined : "stdout",
      onError,
      backoff,
      contract,
      ...options
    } = entry
    const { abi, factory } = options
    const range = kind === "replayer" ? Replayer.defaults : ({ fromBlock: "latest", toBlock: undefined } as const)
    const input = {
      ...options,
      name,
      fromBlock: options.fromBlock ?? range.fromBlock,
      toBlock: options.toBlock ?? range.toBlock,
      abi: abi && (yield* abiOf(folder, "abi", abi, contract)),
      // The check below looks at each topic.
      topics: options.topics as Abi.TopicsFilter | undefined,
      factory: factory && { ...factory, abi: yield* abiOf(folder, "factory.abi", factory.abi) },
    }
    const settings = yield* Settings.check(kind, kind === "crosschecker" ? { ...input, crosscheck: options } : input)
    const where = { chain: yield* chainOf(config, chain), sink: sink && sinkOf(folder, sink) }
    return { at, kind, name, input, settings, onError, backoff, ...where } satisfies Job
  }).pipe(Effect.mapError((error) => located(at, error)))

/** Loads a config file. Paths in it start from its folder. */
export const load = (
  file: string,
  env: Readonly<Record<string, string | undefined>>,
): Effect.Effect<Plan, CliError, FileSystem.FileSystem> =>
  Effect.gen(function* () {
    const folder = dirname(resolve(file))
    const text = yield* Effect.mapError(readText(file, { maxBytes: Document.limits.bytes }), (problem) => [problem])
    const config = yield* Either.flatMap(Document.read(text, env), decode)
    const badChains = Object.entries(config.chains).flatMap(([name, chain]) => {
      const checked = Either.all([Options.name("name", name), PoolOptions.check(chain), checkChain(chain)])
      return Either.isLeft(checked) ? located(`chains.${name}`, checked.left) : []
    })
    const [badJobs, jobs] = yield* Effect.partition(
      SECTIONS.flatMap(([section, kind]) =>
        Object.entries(config[section] ?? {}).map(([name, entry]) =>
          jobOf(folder, config, { at: `${section}.${name}`, kind, name }, entry),
        ),
      ),
      (job) => job,
    )
    const db = config.db === undefined || isUrl(config.db) ? config.db : resolve(folder, config.db)
    const plan = { db, chains: config.chains, statusPort: config.statusPort, statusHost: config.statusHost, jobs }
    const badStore = config.db && problemWith(config.db)
    const problems = [
      ...(badStore ? [`db: ${badStore}`] : []),
      ...badChains,
      ...(badJobs.length > 0 ? badJobs : conflicts(plan)),
    ]
    return problems.length > 0 ? yield* Effect.fail(problems) : plan
  }).pipe(Effect.mapError((problems) => refusal(file, problems)))
