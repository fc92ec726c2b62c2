/** The answer to `status.get`, refreshed in the background so that it is there when Ethereum is not. */
import { Chain, RootChainCoordinator, Supervision } from "chainwarden"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Ref from "effect/Ref"
import * as ExitProcessor from "../core/exitProcessor.js"
import { Alarms } from "../shared/alarms.js"
import { settings } from "../shared/config.js"
import { Database } from "../shared/database.js"
import { classify } from "../shared/errors.js"
import { unavailable } from "../shared/http.js"
import { RootChain } from "../shared/rootChain.js"
import { Auditor } from "./auditor.js"

const survey = Effect.gen(function* () {
  const [rootChain, database, auditor] = yield* Effect.all([RootChain, Database, Auditor])
  // Read first, so that a halt is never shown beside a last block from before it.
  const halt = yield* auditor.halted
  // Heights come first, so that the rest of a snapshot is at least as new as they say.
  const [head, heights] = yield* Effect.all([Chain.head, RootChainCoordinator.heights])
  const validated = yield* database.topBlock
  const { world, findings } = yield* auditor.audit
  const mined = yield* rootChain.minedAt(Number(head.number))
  const fields = {
    last_validated_child_block_number: validated.blknum,
    last_validated_child_block_timestamp: validated.timestamp ?? 0,
    last_mined_child_block_number: mined.blknum,
    last_mined_child_block_timestamp: mined.timestamp,
    last_seen_eth_block_number: head.number,
    last_seen_eth_block_timestamp: head.timestamp,
    eth_syncing: yield* rootChain.isSyncing,
    contract_addr: { plasma_framework: rootChain.address },
    in_flight_exits: world.inFlight.map((exit) => ({
      txhash: exit.signed.hash,
      txbytes: exit.signed.unsigned,
      eth_height: exit.ethHeight,
      is_canonical: exit.canonical,
      piggybacked_inputs: exit.piggybackedInputs,
      piggybacked_outputs: exit.piggybackedOutputs,
    })),
    services_synced_heights: [["root_chain_height", head.number], ...heights].map(([service, height]) => ({
      service,
      height,
    })),
  }
  return { fields, findings, halt }
})

/** The watcher's view of both chains. */
export class Status extends Effect.Service<Status>()("plasma/Status", {
  scoped: Effect.gen(function* () {
    const [auditor, alarms, { pollInterval }] = yield* Effect.all([Auditor, Alarms, settings])
    const latest = yield* Ref.make<Effect.Effect.Success<typeof survey> | undefined>(undefined)
    const refresh = Effect.flatMap(survey, (snapshot) =>
      Effect.zipRight(Ref.set(latest, snapshot), Supervision.healthy),
    )
    const run = Effect.forever(Effect.zipRight(refresh, Effect.sleep(pollInterval)))
    yield* Layer.build(Supervision.worker({ name: "status", run, classify }))

    const snapshot = Effect.flatMap(latest, (found) =>
      found ? Effect.succeed(found) : unavailable("boot_in_progress"),
    )
    return {
      get: Effect.map(snapshot, ({ fields, findings, halt }) => ({
        ...fields,
        halted: halt !== undefined,
        byzantine_events: halt !== undefined && "details" in halt ? [halt, ...findings] : findings,
      })),

      /** Whether a payment is safe to make. It fails while the watcher cannot tell. */
      isValid: Effect.gen(function* () {
        if ((yield* auditor.halted) !== undefined || ExitProcessor.isFatal((yield* snapshot).findings)) return false
        return yield* Effect.as(alarms.gate, true)
      }),
    }
  }),
}) {}
