/** Knows whether the child chain is valid. */
import { Chain, RootChainCoordinator } from "chainwarden"
import * as Effect from "effect/Effect"
import * as Ref from "effect/Ref"
import type { Fault } from "../core/blockGetter.js"
import * as ExitProcessor from "../core/exitProcessor.js"
import { RootChain } from "../shared/rootChain.js"
import { settings } from "./config.js"
import { Exits } from "./exits.js"

/** Why the block getter has stopped. */
export type Halt = Fault | { readonly event: "unchallenged_exit" }

/** Judges the exits, and remembers a halt until the watcher is restarted. */
export class Auditor extends Effect.Service<Auditor>()("plasma/Auditor", {
  effect: Effect.gen(function* () {
    const [exits, rootChain, chain] = yield* Effect.all([Exits, RootChain, Chain.Chain])
    const coordinator = yield* RootChainCoordinator.RootChainCoordinator
    const { exitMargin, slaMargin } = yield* settings
    const halt = yield* Ref.make<Halt | undefined>(undefined)

    /** The contract is asked behind the margin, where no reorg can take back the challenge that its answer rests on. */
    const confirm = (exit: ExitProcessor.Exit, head: number) =>
      Effect.flatMap(rootChain.isExitable(exit.exitId, Math.max(exit.ethHeight, head - exitMargin)), (active) =>
        exits.confirm(exit, active),
      )

    const audit = Effect.gen(function* () {
      const head = Number((yield* chain.head).number)
      // An exit is overdue only as far as challenges have been read: after a stop, they lag the head.
      const challenges = Number((yield* coordinator.heights).get("exit_challenger") ?? 0)
      let world = yield* exits.world
      const unseen = world.exits.filter((exit) => exit.active === undefined)
      yield* Effect.forEach(unseen, (exit) => confirm(exit, head), { concurrency: 8 })
      if (unseen.length > 0) world = yield* exits.world
      return { world, findings: ExitProcessor.judge(world, Math.min(head, challenges + exitMargin), slaMargin) }
    })

    return {
      audit,
      halted: Ref.get(halt),
      halt: (why: Halt) =>
        Effect.zipRight(
          Ref.set(halt, why),
          Effect.logError(`Halted on ${why.event}: no more blocks are applied. See status.get, and exit your funds.`),
        ),
    }
  }),
}) {}
