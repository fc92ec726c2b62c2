/** The options of a cluster, their defaults, and their checked form. */
import { hostname } from "node:os"
import type { DurationInput } from "effect/Duration"
import * as Either from "effect/Either"
import * as Options from "../shared/options.js"
import { checkPrefix, defaultPrefix } from "../store/sql/store.js"

/** How a process joins a cluster. */
export interface ClusterOptions {
  /** What logs and `status` call this process, before a random suffix. Default: the host's name. */
  readonly name?: string | undefined
  /** What the cluster's two tables start with. The processes that share a database and a prefix are one cluster. */
  readonly prefix?: string | undefined
  /** How long a silent process keeps its singletons. The same on every process: from 3 seconds to an hour. */
  readonly lockExpiration?: DurationInput | undefined
  /** How often a service asks the store about those that it waits for in other processes. */
  readonly pollInterval?: DurationInput | undefined
}

/** The values of options that are left out. */
export const defaults: {
  readonly prefix: string
  readonly lockExpiration: DurationInput
  readonly pollInterval: DurationInput
} = { prefix: defaultPrefix, lockExpiration: "9 seconds", pollInterval: "500 millis" }

/** Checked options. */
export interface Settings {
  readonly name: string
  readonly prefix: string
  readonly lockMillis: number
  readonly pollMillis: number
}

const hostName = (): string =>
  hostname()
    .replace(/[^\w.-]|^[.-]/g, "_")
    .slice(0, 63) || "runner"

const between = (option: string, value: DurationInput, least: number, most: number): Options.Checked<number> =>
  Either.flatMap(Options.millis(option, value, least), (millis) =>
    millis <= most ? Either.right(millis) : Options.refuse(option, `it must not exceed ${most / 1000} seconds.`),
  )

const NAMES: Options.Names<ClusterOptions> = { name: true, prefix: true, lockExpiration: true, pollInterval: true }

/** Checks the options. */
export const check = (options: ClusterOptions): Options.Checked<Settings> =>
  Either.flatMap(Options.known(options, NAMES), () =>
    Either.all({
      name: Options.name("name", options.name ?? hostName()),
      prefix: checkPrefix(options.prefix),
      lockMillis: between("lockExpiration", options.lockExpiration ?? defaults.lockExpiration, 3000, 3_600_000),
      pollMillis: between("pollInterval", options.pollInterval ?? defaults.pollInterval, 10, 60_000),
    }),
  )
