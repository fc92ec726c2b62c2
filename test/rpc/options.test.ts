import { expect, it } from "@effect/vitest"
import { RpcPool, Subscription, Supervision } from "chainwarden"
import { Cause, Config, ConfigProvider, Effect, Layer, Schema, Stream } from "effect"
import { over, ScriptedNode } from "./support.js"

const endpoints = over(new ScriptedNode())
const custom = (options: object) =>
  Stream.runDrain(Subscription.custom({ kind: "k", schema: Schema.String, ...options }))

it.scoped.each<[string, Effect.Effect<unknown, any, any>]>([
  ["timeout", Layer.build(RpcPool.layer({ endpoints, name: "other", timeout: 5 } as any))],
  ["retries", RpcPool.request("echo", [], { retries: 1 } as any)],
  ["timeout", RpcPool.request("echo", [], { timeout: 0 })],
  ["schema", RpcPool.request("echo", [], { schema: { parse() {} } as any })],
  ["buffer", Stream.runDrain(Subscription.newHeads({ buffer: 1 } as any))],
  ["addresses", Stream.runDrain(Subscription.logs({ addresses: [] } as any))],
  ["whole", Stream.runDrain(Subscription.newPendingTransactions({ whole: true } as any))],
  ["full", Stream.runDrain(Subscription.syncing({ full: true } as any))],
  ["id", custom({ id: String })],
  ["kind", custom({ kind: undefined })],
  ["params", custom({ params: {} })],
  ["key", custom({ key: "hash" })],
  ["schema", custom({ schema: undefined })],
])("refuses a wrong %s", ([option, use]) =>
  Effect.flip(use).pipe(
    Effect.map((error) => expect(error).toMatchObject({ _tag: "OptionError", option })),
    Effect.provide(Layer.provideMerge(RpcPool.layer({ ...RpcPool.defaults, endpoints }), Supervision.layer())),
  ),
)

it.effect.each<Config.Config<any>>([
  Config.all([Config.redacted("RPC_URL")]),
  Config.array(Config.redacted(), "RPC_URL"),
])("layerConfig says that a secret variable is not set (%#)", (endpoints) =>
  Supervision.launch(RpcPool.layerConfig({ endpoints })).pipe(
    Effect.withConfigProvider(ConfigProvider.fromMap(new Map())),
    Effect.sandbox,
    Effect.flip,
    Effect.map((cause) => expect(Cause.pretty(cause)).toContain("RPC_URL is not set. Set it in the environment")),
  ),
)
