/** What a config file asks to run, and whether its parts go together. Pure. */

import { cycleThrough } from "../../internal/chain/coordinator/guide.js"
import type * as Settings from "../../internal/listener/options.js"
import { advice, counted, grouped } from "../../internal/shared/words.js"
import type { CrosscheckOptions, OnError } from "../../Listener.js"
import type { BackoffOptions, Shutdown } from "../../Supervision.js"
import { table } from "../text.js"
import type { Config, Webhook } from "./schema.js"

/** Where a job's events go. Paths are absolute. */
export type Sink =
  | { readonly _tag: "Stdout" }
  | { readonly _tag: "File" | "Module"; readonly path: string }
  | ({ readonly _tag: "Webhook" } & Webhook)

/** A listener, a replay or a cross-check, with its ABI loaded. */
export interface Job {
  /** Its path in the file, such as "listeners.deposits". */
  readonly at: string
  readonly kind: Settings.Kind
  readonly name: string
  readonly chain: string
  readonly input: Settings.Input & CrosscheckOptions & { readonly shutdown?: Shutdown }
  readonly settings: Settings.Settings
  /** Only a cross-check can have none. */
  readonly sink: Sink | undefined
  readonly onError: OnError | undefined
  readonly backoff: BackoffOptions | undefined
}

/** All that `run` starts. */
export interface Plan {
  readonly db: string | undefined
  readonly statusPort: number | undefined
  readonly statusHost: string | undefined
  readonly chains: Config["chains"]
  readonly jobs: ReadonlyArray<Job>
}

const fileOf = ({ sink }: Job): string | undefined => (sink?._tag === "File" ? sink.path : undefined)

const conflictsOf = ({ db, jobs }: Plan, job: Job): ReadonlyArray<string | false | undefined> => {
  const { at, name, sink, onError } = job
  const earlier = jobs.slice(0, jobs.indexOf(job))
  const peers = new Map(
    jobs.filter((one) => one.chain === job.chain).map((one) => [one.name, one.settings.coordination]),
  )
  const namesake = earlier.find((one) => one.name === name)
  const sharer = earlier.find((one) => fileOf(one) !== undefined && fileOf(one) === fileOf(job))
  const canFail = sink?._tag === "Webhook" || sink?._tag === "Module"
  return [
    namesake && `${at}: ${namesake.at} has the same name, and so the same checkpoint. Rename one.`,
    sharer && `${at}.sink.file: ${sharer.at} writes to the same file. Give each its own.`,
    db !== undefined && fileOf(job) === db && `${at}.sink.file: that file is the store. Name another.`,
    onError && !canFail && `${at}.onError: it applies only to a webhook or a module.`,
    job.input.shutdown !== undefined && !canFail && `${at}.shutdown: it applies only to a webhook or a module.`,
    onError === "park" && job.kind !== "listener" && `${at}.onError: only a listener can park events.`,
    onError === "park" && db === undefined && `${at}.onError: parked events need a store. Set db.`,
    ...job.settings.coordination.waitsFor.map(
      (other) =>
        !peers.has(other.name) &&
        `${at}.waitsFor: nothing on its chain is named ${other.name}.${advice(other.name, peers.keys())}`,
    ),
    cycleThrough(peers, name) && `${at}.waitsFor: it ends up waiting for itself. Break the cycle.`,
  ]
}

/** The problems that no single part shows, each with its path. */
export const conflicts = (plan: Plan): ReadonlyArray<string> =>
  plan.jobs.length === 0
    ? ["there is nothing to run. Add listeners, replays or crosschecks."]
    : plan.jobs.flatMap((job) => conflictsOf(plan, job)).filter((problem) => typeof problem === "string")

const blockOf = (bound: Settings.Settings["toBlock"]): string => {
  if (typeof bound === "object") return bound.beforeHead === 0 ? "latest" : `latest-${bound.beforeHead}`
  return typeof bound === "number" ? grouped(bound) : (bound ?? "-")
}

const addressesOf = ({ route: { addresses, factory } }: Settings.Settings): string => {
  const all = [...(addresses ?? ["any"])]
  return [all.length > 1 ? counted(all.length, "address", "addresses") : all, factory ? "a factory's" : []]
    .flat()
    .join(" and ")
}

const targetOf = (sink: Sink | undefined): string => {
  if (sink === undefined || sink._tag === "Stdout") return sink ? "stdout" : "-"
  return sink._tag === "Webhook" ? `webhook at ${sink.url.host}` : sink.path
}

/** A plan as a table. It shows no key. */
export const describe = ({ jobs }: Plan): string =>
  table([
    ["NAME", "CHAIN", "FROM", "TO", "ADDRESS", "EVENTS", "SINK"],
    ...jobs.map(({ at, chain, settings, sink }) => [
      ...[at, chain, blockOf(settings.fromBlock), blockOf(settings.toBlock), addressesOf(settings)],
      ...[
        [...new Set(settings.route.selection.events.map((event) => event.name))].join(", ") || "raw logs",
        targetOf(sink),
      ],
    ]),
  ])
