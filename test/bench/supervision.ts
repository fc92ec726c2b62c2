/** What a supervisor adds to a bare fiber: while it works, and to start and stop it. */
import { Supervision } from "chainwarden"
import { Effect, Fiber, Layer } from "effect"
import { median, timed } from "./shared.js"

const CHILDREN = 1000
const work = Effect.iterate(0, { while: (step) => step < 3_000_000, body: (step) => Effect.sync(() => step + 1) })

const compare = async (supervised, bare) => {
  const seconds = [[], []]
  for (let round = 0; round < 7; round++) {
    for (const [at, effect] of [supervised, bare].entries())
      seconds[at].push(await timed(() => Effect.runPromise(effect)))
  }
  return seconds.map(median)
}

export const benchSupervision = async () => {
  const alone = Supervision.worker({ name: "work", run: work, restart: "transient", significant: true })
  const [inside, outside] = await compare(
    Supervision.launchWith({ autoShutdown: "any_significant" })(alone),
    Effect.flatMap(Effect.fork(work), Fiber.join),
  )

  const names = Array.from({ length: CHILDREN }, (_, at) => `child${at}`)
  const built = (layerOf) => Effect.scoped(Layer.build(Layer.mergeAll(...names.map(layerOf))))
  const [children, fibers] = await compare(
    Effect.provide(
      built((name) => Supervision.worker({ name, run: Effect.never })),
      Supervision.layer(),
    ),
    built(() => Layer.scopedDiscard(Effect.forkScoped(Effect.never))),
  )
  console.log(
    `Supervision: work takes ${(inside / outside).toFixed(2)} x as long as in a bare fiber; ` +
      `starting and stopping a child takes ${((1000 * children) / CHILDREN).toFixed(2)} ms, ${(children / fibers).toFixed(1)} x a fiber in a Layer`,
  )
}
