/** One replica. All run this same program, and each listener is active on one of them. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { SqlClient } from "@effect/sql/SqlClient"
import { Chain, Listener, Supervision } from "chainwarden"
import * as Cluster from "chainwarden/Cluster"
import * as PgStore from "chainwarden/PgStore"
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"

const program = Effect.gen(function* () {
  const replica = yield* Config.string("REPLICA")
  const till = {
    address: yield* Config.string("TILL"),
    abi: ["event Paid(uint256 amount)"],
    fromBlock: 0n,
    transactional: true,
  } as const

  // No table has a unique key, so an event that was handled twice would show.
  const Payments = Listener.layer({
    ...till,
    name: "payments",
    handler: ({ id, args }) =>
      Effect.flatMap(SqlClient, (sql) =>
        Effect.zipRight(
          sql`UPDATE balance SET total = total + ${String(args.amount)}`,
          sql`INSERT INTO payments (event, replica) VALUES (${id}, ${replica})`,
        ),
      ),
    onRetract: ({ id, args }) =>
      Effect.flatMap(SqlClient, (sql) =>
        Effect.zipRight(
          sql`UPDATE balance SET total = total - ${String(args.amount)}`,
          sql`DELETE FROM payments WHERE event = ${id}`,
        ),
      ),
  })

  // A receipt is copied from its payment, which another replica may have stored.
  const Receipts = Listener.layer({
    ...till,
    name: "receipts",
    waitsFor: ["payments"],
    handler: ({ id }) =>
      Effect.flatMap(SqlClient, (sql) => sql`INSERT INTO receipts SELECT event FROM payments WHERE event = ${id}`),
    onRetract: ({ id }) => Effect.flatMap(SqlClient, (sql) => sql`DELETE FROM receipts WHERE event = ${id}`),
  })

  yield* Layer.mergeAll(Cluster.singleton(Payments, "payments"), Cluster.singleton(Receipts, "receipts")).pipe(
    Layer.provide([Cluster.layer({ name: replica }), Chain.layer({ endpoints: [yield* Config.string("RPC_URL")] })]),
    Layer.provide(PgStore.layer({ url: yield* Config.redacted("DATABASE_URL") })),
    Supervision.launch,
  )
})

NodeRuntime.runMain(program, { disablePrettyLogger: true })
