/** `chainwarden run` */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Chain from "../../Chain.js"
import { warningsOf } from "../../internal/listener/options.js"
import { OptionError } from "../../internal/shared/options.js"
import * as Supervision from "../../Supervision.js"
import { load, located, refusal } from "../config/load.js"
import { describe } from "../config/plan.js"
import { finite, judge, type Outcome } from "../error.js"
import { print, untilClosed } from "../output/stdout.js"
import * as Job from "../run/job.js"
import { serve } from "../setup.js"
import { storeAt } from "../store.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body } from "../usage/spec.js"

/** Runs all that a config file describes, until every part has ended or one has failed for good. */
export const run: Body<typeof Catalog.run> = (flags) =>
  Effect.gen(function* () {
    const [file = ""] = flags.operands
    const plan = yield* load(file, process.env)
    /** Has a refused option named by its path in the file. */
    const within = (at: string) =>
      Effect.mapError((error) => (error instanceof OptionError ? refusal(file, [located(at, error)]) : error))
    const jobs = yield* Effect.forEach(plan.jobs, (job) =>
      Effect.map(within(job.at)(Job.handlersOf(job)), (handlers) => ({ job, handlers })),
    )
    if (flags.check) {
      for (const warning of plan.jobs.flatMap((job) => warningsOf(job.settings))) yield* Effect.logWarning(warning)
      return yield* print(describe(plan))
    }
    if (plan.db === undefined) yield* Effect.logWarning("The config has no db, so a restart will not go on from here.")

    const store = Layer.mapError(storeAt(plan.db), (error) =>
      error instanceof OptionError ? refusal(file, [`db: ${error.problem}`]) : error,
    )
    const running = Effect.gen(function* () {
      yield* serve({ statusPort: flags.statusPort ?? plan.statusPort, statusHost: flags.statusHost ?? plan.statusHost })
      const ends: Array<Effect.Effect<Outcome, unknown>> = []
      for (const [name, options] of Object.entries(plan.chains)) {
        const own = jobs.filter(({ job }) => job.chain === name)
        if (own.length === 0) continue
        const chain = yield* within(`chains.${name}`)(Layer.build(Chain.layer({ ...options, name })))
        for (const { job, handlers } of own) {
          const end = yield* within(job.at)(Effect.provide(Job.start(job, handlers, plan.db !== undefined), chain))
          ends.push(Effect.tap(within(job.at)(end), () => Effect.logInfo(`${job.at} has reached its last block.`)))
        }
      }
      yield* Effect.forkScoped(Effect.ignore(Supervision.join))
      return yield* Effect.all(ends, { concurrency: "unbounded" })
    }).pipe(Effect.scoped, Effect.provide(Layer.merge(store, Supervision.layer())), Effect.flatMap(judge))
    yield* plan.jobs.every(({ settings }) => settings.toBlock !== undefined) ? finite(running) : running
  }).pipe(untilClosed)
