import { expect, it } from "@effect/vitest"
import { Actor, Supervision } from "chainwarden"
import { Cause, Effect, Layer, Logger } from "effect"
import { boom } from "./script.js"

const worker = (options: object) => Supervision.worker({ name: "w", run: Effect.never, ...options })
const actor = (options: object) =>
  Actor.make({
    name: "a",
    init: Effect.succeed(0),
    handlers: { get: (state) => Effect.succeed({ state }) },
    ...options,
  })
const supervised = Effect.provide(Supervision.layer())

it.scoped.each<[string, Layer.Layer<never, any, any>]>([
  ["restarts", worker({ restarts: "temporary" })],
  ["strategy", worker({ strategy: "one_for_all" })],
  ["backoff.maximum", worker({ backoff: { maximum: 5 } })],
  ["backoff", worker({ backoff: "1 second" })],
  ["significant", worker({ significant: "no" })],
  ["classify", worker({ classify: "outage" })],
  ["inspect", worker({ inspect: () => 1 })],
  ["maxRestarts", Supervision.group({ name: "g", children: [], maxRestarts: 1 } as any)],
  ["children", Supervision.group({ name: "g" } as any)],
  ["strategy", Supervision.dynamic({ name: "d", strategy: "one_for_all" } as any)],
  ["intesity", Supervision.layer({ intesity: 1 } as any)],
  ["under", Layer.effectDiscard(Supervision.add(Layer.empty, { under: "d" } as any))],
  ["mailbox", Layer.scopedDiscard(actor({ mailbox: 1 }))],
  ["init", Layer.scopedDiscard(actor({ init: 0 }))],
  ["handlers.get", Layer.scopedDiscard(actor({ handlers: { get: async () => 1 } }))],
])("refuses a wrong %s", ([option, layer]) =>
  Effect.map(supervised(Effect.flip(Layer.build(layer))), (error) =>
    expect(error).toMatchObject({ _tag: "OptionError", option }),
  ),
)

it.scoped("takes the defaults spread into any options", () =>
  Effect.gen(function* () {
    const { defaults } = Supervision
    const children = [worker(defaults), Supervision.dynamic({ ...defaults, name: "d" })]
    yield* Layer.build(Supervision.group({ ...defaults, name: "g", children }))
    yield* actor({ ...defaults, ...Actor.defaults })
    expect((yield* Supervision.tree).children.map(({ name }) => name)).toEqual(["g", "a"])
  }).pipe(Effect.provide(Supervision.layer(Supervision.defaults))),
)

it.scoped.each([{ timeOut: 5 }, { timeout: "soon" }])("a call with %j is a defect that names the option", (options) =>
  Effect.gen(function* () {
    const ref = yield* actor({})
    const cause = yield* Effect.flip(Effect.sandbox(ref.call("get", undefined, options as any)))
    expect(cause).toMatchObject({ _tag: "Die", defect: { option: Object.keys(options)[0] } })
  }).pipe(supervised),
)

it.effect("a program that ends with a bad option or gives up prints none of the library's frames", () =>
  Effect.gen(function* () {
    const printed = (layer: Layer.Layer<never, any, Supervision.Supervision>) =>
      Effect.map(Effect.flip(Effect.sandbox(Supervision.launch(layer))), (cause) => Cause.pretty(cause))
    expect(yield* printed(worker({ inspect: 1 }))).toBe('OptionError: Option "inspect": it must be an Effect.')
    const crashing = worker({ run: Effect.fail(boom()), backoff: { min: 0 } })
    expect(yield* printed(crashing)).toMatch(/^SupervisionError: Gave up on "\/w".*: boom$/)
  }).pipe(Effect.provide(Logger.remove(Logger.defaultLogger))),
)
