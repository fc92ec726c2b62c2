/** A listener's `eager` child: hands on logs as any endpoint pushes them. The ordered fetch fills in behind it. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Mailbox from "effect/Mailbox"
import * as Filter from "../../chain/logs/filter.js"
import type { SideInput } from "../../pipeline/types.js"
import type { RpcError } from "../../rpc/error.js"
import type { Endpoint } from "../../rpc/types.js"
import { isRemoved, type Log, readLog } from "../../shared/log.js"
import type { Route } from "./routes.js"

/** Subscribes to a route's logs on every endpoint that can push. */
export const eager = (name: string, route: Route, endpoints: ReadonlyArray<Endpoint>): SideInput<Log> => ({
  name: "eager",
  run: (_, inlet) =>
    Effect.gen(function* () {
      const filter = { addresses: route.factory ? undefined : route.addresses, topics: route.selection.topics }
      const pushing = endpoints.filter((endpoint) => endpoint.canSubscribe)
      const refusals = yield* Mailbox.make<RpcError>()
      for (const endpoint of pushing) {
        const push = (raw: unknown): void =>
          Either.match(readLog(raw), {
            onLeft: endpoint.noteMalformed,
            onRight: isRemoved(raw) ? inlet.withdraw : inlet.push,
          })
        for (const query of Filter.queries(filter, { maxAddresses: 1000, maxTopics: 1000 })) {
          yield* endpoint.listen(["logs", query], { push, refuse: (error) => refusals.unsafeOffer(error) })
        }
      }
      if (pushing.length === 0) {
        yield* Effect.logWarning(`"${name}" is eager, but no endpoint can push. Add a ws or ipc endpoint.`)
      }
      const warn = (error: RpcError) => Effect.logWarning(`No eager events from one endpoint. ${error.message}`)
      return yield* Effect.forever(Effect.flatMap(Effect.orDie(refusals.take), warn))
    }).pipe(Effect.scoped),
})
