/** The client that `PgStore.layer` gives the application. */
import * as Reactivity from "@effect/experimental/Reactivity"
import * as SqlClient from "@effect/sql/SqlClient"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Effect from "effect/Effect"

/**
 * A client that sends every statement on a connection from `client.reserve`, which the guard watches. A plain PgClient
 * takes its connections straight from the pool, and waits for ever on one that has gone silent.
 */
export const onReserved = (client: PgClient.PgClient): Effect.Effect<PgClient.PgClient> => {
  const { config, json, listen, notify } = client
  return SqlClient.make({
    acquirer: client.reserve,
    compiler: PgClient.makeCompiler(),
    spanAttributes: [
      ["db.system.name", "postgresql"],
      ["db.namespace", config.database ?? config.username ?? "postgres"],
      ["server.address", config.host ?? "localhost"],
      ["server.port", config.port ?? 5432],
    ],
  }).pipe(
    Effect.map((sql) => Object.assign(sql, { [PgClient.TypeId]: PgClient.TypeId, config, json, listen, notify })),
    Effect.provideServiceEffect(Reactivity.Reactivity, Reactivity.make),
  )
}
