/** Private relays: endpoints that are sent signed transactions, and are asked nothing. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberRef from "effect/FiberRef"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { ManagedEndpoint } from "../rpc/endpoint.js"
import * as Metrics from "../rpc/metrics.js"
import * as RpcOptions from "../rpc/options.js"
import * as Http from "../rpc/transport/http.js"
import type { Endpoint } from "../rpc/types.js"
import { type Checked, OptionError, refuse } from "../shared/options.js"
import * as Watch from "../shared/watch.js"

/** Whatever takes a broadcast. */
export type Receiver = Pick<Endpoint, "call">

/** Checks the relays as a chain's endpoints are checked, so that no refusal quotes a key. */
export const check = (
  option: string,
  endpoints: ReadonlyArray<RpcOptions.EndpointInput>,
): Checked<RpcOptions.Settings> =>
  Either.flatMap(
    Either.mapLeft(
      RpcOptions.check({ endpoints }),
      (error) => new OptionError({ option: error.option.replace("endpoints", option), problem: error.problem }),
    ),
    (settings) =>
      settings.endpoints.every(({ kind }) => kind === "http")
        ? Either.right(settings)
        : refuse(option, "a relay is reached over HTTP. Give URLs that start with https:// or http://."),
  )

/** Opens the relays. None is called until there is something to send, as many answer no other method. */
export const open = (
  settings: RpcOptions.Settings | undefined,
): Effect.Effect<ReadonlyArray<Receiver>, never, Scope.Scope> =>
  Effect.gen(function* () {
    if (settings === undefined) return []
    const [clock, labels] = [yield* Effect.clock, yield* FiberRef.get(FiberRef.currentMetricLabels)]
    const shared = { settings, changes: Watch.make(), now: () => clock.unsafeCurrentTimeMillis(), publish: () => {} }
    const relays: Array<Receiver> = []
    for (const own of settings.endpoints) {
      const [target, name] = [Redacted.value(own.target), `relay:${own.name}`]
      if (target.kind !== "http") continue
      const relay = new ManagedEndpoint({ ...own, name }, shared, Metrics.make(name, labels))
      relay.attach(yield* Http.open(target, shared.now))
      relays.push(relay)
    }
    return relays
  })
