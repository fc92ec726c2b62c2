/** Watches a tree: keeps its history, sets the gauges and raises alarms. It is no child, so it outlives the root. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { awaited } from "../shared/awaited.js"
import type { OptionError } from "../shared/options.js"
import { Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"
import * as Alarms from "./alarms.js"
import * as Gauges from "./gauges.js"
import * as History from "./history.js"
import * as Options from "./options.js"
import type { QueueStatus, Status } from "./schema.js"
import { readQueues, type Survey, shown, survey } from "./survey.js"

/** A running monitor. */
export interface Monitor {
  readonly settings: Options.Settings
  /** Looks at the tree now, and sets the gauges. */
  readonly status: Effect.Effect<Status>
  /** What the last regular look saw, and what is remembered. It costs the tree and the store nothing. */
  readonly recall: () => {
    readonly status: Status
    readonly samples: ReadonlyArray<History.Sample>
    readonly incidents: ReadonlyArray<History.Incident>
  }
}

/** The store is read once in this many intervals. */
const STORE_EVERY = 5
const HOOK_BACKLOG = 1024

const inBackground = <R>(effect: Effect.Effect<unknown, never, R>) => Effect.forkScoped(Effect.interruptible(effect))

/** Calls the hook from a fiber of its own, so that a slow one delays no look at the tree. */
const notifier = <R>(hook: Options.AlarmOptions<R>["onAlarm"]) =>
  Effect.gen(function* () {
    const changes = yield* Mailbox.make<Alarms.AlarmChange>({ capacity: HOOK_BACKLOG, strategy: "sliding" })
    const tell = (alarm: Alarms.AlarmChange) =>
      Effect.suspend(() => awaited(hook?.(alarm) ?? Effect.void)).pipe(
        Effect.timeout("30 seconds"),
        Effect.sandbox,
        Effect.retry({ times: 3, schedule: Schedule.exponential("1 second") }),
        Effect.catchAll((cause) =>
          Effect.logError(`onAlarm was not told of "${alarm.kind}": ${shown(Supervision.describe(cause))}`),
        ),
      )
    yield* inBackground(Stream.runForEach(Mailbox.toStream(changes), tell))
    return (alarm: Alarms.AlarmChange): Effect.Effect<unknown> =>
      Effect.zipRight(
        alarm.state === "raised"
          ? Effect.logWarning(`Alarm "${alarm.kind}": ${alarm.message}`)
          : Effect.logInfo(`Alarm "${alarm.kind}" of ${alarm.subject} has cleared.`),
        changes.offer(alarm),
      )
  })

/** Starts watching, until the scope closes. With a Store in the context, it also reads the queues there. */
export const make = <R>(
  options: Options.RoutesOptions<R>,
): Effect.Effect<Monitor, OptionError, Supervision.Supervision | Scope.Scope | R> =>
  Effect.gen(function* () {
    const settings = yield* Options.settings(options)
    const tree = Effect.provideService(Supervision.tree, Supervision.Supervision, yield* Supervision.Supervision)
    const startedAt = yield* Clock.currentTimeMillis
    const setGauges = yield* Gauges.make
    const notify = yield* notifier(options.onAlarm)
    let alarms = Alarms.initial
    let stored: ReadonlyArray<QueueStatus> = []
    let samples: ReadonlyArray<History.Sample> = []
    let incidents: ReadonlyArray<History.Incident> = []

    const look = Effect.map(tree, (root) => survey(root, stored))
    const conclude = (seen: Survey, time: number): Status => {
      const standing = Alarms.active(alarms)
      const unready = Alarms.unready(seen, standing, settings)
      const { unmined: _, ...lists } = seen
      const status = { ...lists, time, startedAt, alarms: standing, ready: unready.length === 0, unready }
      setGauges(status)
      return status
    }
    const status = Effect.zipWith(look, Clock.currentTimeMillis, conclude)
    let latest = yield* status

    const tick = Effect.gen(function* () {
      const [seen, time] = [yield* look, yield* Clock.currentTimeMillis]
      const { state, changes } = Alarms.step(alarms, seen, settings, time)
      alarms = state
      const now = conclude(seen, time)
      samples = [...samples, History.sampleOf(latest, now)].slice(-settings.samples)
      latest = now
      incidents = History.withRecoveries(incidents, now)
      for (const change of changes) incidents = History.withAlarm(incidents, change, time)
      yield* Effect.forEach(changes, notify)
    })
    yield* inBackground(Effect.forever(Effect.delay(tick, settings.intervalMillis)))

    yield* inBackground(
      Stream.runForEach(Supervision.events, (event) =>
        Effect.sync(() => {
          incidents = History.withEvent(incidents, event)
        }),
      ),
    )

    const store = yield* Effect.serviceOption(Store)
    if (Option.isSome(store)) {
      const refresh = Effect.map(readQueues(store.value.jobs), (queues) => {
        stored = queues
      })
      // The children that use the store report its outage. Meanwhile the last counts stand.
      yield* inBackground(
        Effect.repeat(Effect.ignoreLogged(refresh), Schedule.spaced(settings.intervalMillis * STORE_EVERY)),
      )
    }
    return { settings, status, recall: () => ({ status: latest, samples, incidents }) }
  })
