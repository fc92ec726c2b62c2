/** The listeners of the program under test. */
import { Listener } from "chainwarden"
import { Effect } from "effect"
import { abi, sources } from "./contracts.js"
import { record } from "./database.js"

export const listenerOf = (plan, world, life) => {
  const { judge } = world
  const { name, transactional } = plan

  const act = (action, log, source) =>
    transactional ? record(world, plan, action, log, source) : Effect.sync(() => judge[action](name, log, source))

  // Each event can fail, so a batch can fail when it has acted on a part.
  const handle = (events) => {
    const logs = events.map((event) => judge.logOf(event, plan.include))
    const each = (event, at) =>
      Effect.zipRight(
        event.eventName === "Created" ? Listener.follow(event.args.child, event) : Effect.void,
        life.attempt(plan, act("delivered", logs[at], event.source)),
      )
    return Effect.tapErrorCause(Effect.forEach(events, each, { discard: true }), () =>
      Effect.sync(() => {
        world.trace(`${name} failed on ${logs.map((log) => log.key).join(" ")}`)
        if (!transactional) judge.failed(name, logs)
      }),
    )
  }

  return Listener.layer({
    name,
    abi,
    ...sources[plan.source].options,
    fromBlock: 1,
    finalityMargin: plan.margin,
    waitsFor: plan.waitsFor,
    eager: plan.eager,
    crosscheck: plan.crosscheck && { batchBlocks: 4 },
    include: plan.include,
    transactional,
    backoff: { max: "2 seconds" },
    ...(plan.batch ? { batchHandler: handle, batchSize: 5 } : { handler: (event) => handle([event]) }),
    onRetract: (event) => life.attempt(plan, act("retracted", judge.logOf(event), event.source)),
  })
}
