import { spawn } from "node:child_process"
import { once } from "node:events"
import { fileURLToPath } from "node:url"
import { afterAll, assert, beforeAll, it } from "@effect/vitest"
import { Store } from "chainwarden"
import { Context, Effect, Exit, Layer, Logger, Scope } from "effect"

/** A resource that the tests of a suite share. */
export const shared = <A, E>(acquire: Effect.Effect<A, E, Scope.Scope>): (() => A) => {
  const scope = Effect.runSync(Scope.make())
  let value: A
  beforeAll(async () => {
    value = await Effect.runPromise(Scope.extend(acquire, scope))
  })
  afterAll(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  return () => value
}

let prefixes = 0

/** A prefix that no store has yet. */
export const fresh = () => `t${++prefixes}_`

/** Waits until an effect gives a value that passes, and gives that value. */
export const eventually = <A, E, R>(effect: Effect.Effect<A, E, R>, passes: (value: A) => boolean = Boolean) =>
  Effect.gen(function* () {
    for (let value = yield* effect; ; value = yield* Effect.delay(effect, 20)) if (passes(value)) return value
  })

/** Runs an effect with its log in `lines`, and not on the terminal. */
export const loggedTo = (lines: Array<string>) =>
  Effect.provide(
    Logger.replace(
      Logger.defaultLogger,
      Logger.map(Logger.stringLogger, (line) => void lines.push(line)),
    ),
  )

/** A live test with a scope. It is given the lines that it has logged so far. */
export const scenario = (name: string, body: (log: Array<string>) => Generator<any, void, any>) =>
  it.scopedLive(name, () => {
    const log: Array<string> = []
    return loggedTo(log)(Effect.gen(() => body(log)) as Effect.Effect<void, unknown, Scope.Scope>)
  })

/** Builds a store, which stays open until the test ends. */
export const opened = <A, E>(layer: Layer.Layer<A | Store.Store, E>) =>
  Effect.map(Layer.build(layer), (context) => Context.get(context, Store.Store))

/** 0, 1, 2 and so on. */
export const range = (count: number) => Array.from({ length: count }, (_, at) => at)

/** Runs a TypeScript file in a process of its own, until it ends or the scope closes. */
export const spawned = (file: URL, args: ReadonlyArray<string>, nodeFlags: ReadonlyArray<string> = []) =>
  Effect.acquireRelease(
    Effect.sync(() => {
      const child = spawn(process.execPath, ["--import", "tsx", ...nodeFlags, fileURLToPath(file), ...args])
      const output = { stdout: "", stderr: "" }
      for (const stream of ["stdout", "stderr"] as const) {
        child[stream].on("data", (chunk) => {
          output[stream] += chunk
        })
      }
      const closed = once(child, "close")
      const says = (text: string) =>
        eventually(
          Effect.sync(() => output.stdout.includes(text) || (child.exitCode !== null && assert.fail(output.stderr))),
        )
      return { child, says, ended: Effect.promise(async () => ({ code: (await closed)[0], ...output })) }
    }),
    ({ child, ended }) => Effect.suspend(() => (child.kill("SIGKILL") ? ended : Effect.void)),
  )
