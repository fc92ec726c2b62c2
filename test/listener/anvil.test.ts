import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { Chain, Listener, MemoryStore, Supervision } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Clock, Effect, Fiber, Layer, Logger, Schedule, Supervisor } from "effect"
import { encodeFunctionData } from "viem"
import { account, anvil, proxy } from "../support/anvil.js"
import { compile } from "../support/solc.js"

const SOURCE = `pragma solidity ^0.8.0;
contract Counter {
  event Counted(uint256 value);
  uint256 count;
  function add(uint256 times) external { for (uint256 i; i < times; i++) emit Counted(++count); }
}`

const until = (condition) =>
  Effect.repeat(
    Effect.suspend(() => (Effect.isEffect(condition) ? condition : Effect.sync(condition))),
    { until: Boolean, schedule: Schedule.spaced(20) },
  )

const deployed = (options?) =>
  Effect.gen(function* () {
    const [node, { abi, bytecode }, from] = [
      yield* anvil(options),
      yield* compile(SOURCE, "Counter"),
      account().address,
    ]
    const send = (transaction) =>
      Effect.flatMap(node.rpc("eth_sendTransaction", [{ from, ...transaction }]), (hash) =>
        Effect.repeat(node.rpc("eth_getTransactionReceipt", [hash]), { until: Boolean }),
      )
    const { contractAddress: address } = yield* send({ data: bytecode })
    const call = (times) => ({
      from,
      to: address,
      data: encodeFunctionData({ abi, functionName: "add", args: [BigInt(times)] }),
    })
    return { node, abi, address, call, add: (times) => send(call(times)) }
  })

it.scopedLive.each(["ws", "http", "ipc"])("a real reorg is retracted and redelivered over %s", (transport) =>
  Effect.gen(function* () {
    const { node, abi, address, add, call } = yield* deployed({ ipc: true })
    const seen = []
    yield* Listener.layer({
      ...{ name: "a", address, abi, fromBlock: 0 },
      handler: (event) => Effect.sync(() => seen.push(event.args.value)),
      onRetract: (event) => Effect.sync(() => seen.push(-event.args.value)),
    }).pipe(
      Layer.provide([Chain.layer({ endpoints: [node[transport]], pollInterval: 100 }), MemoryStore.layer]),
      Supervision.launch,
      Effect.provide(Logger.remove(Logger.defaultLogger)),
      Effect.forkScoped,
    )
    yield* Effect.all([add(1), add(1), add(1), until(() => seen.length === 3)])
    yield* node.rpc("anvil_reorg", [2, [[{ ...call(1), gas: "0x30000" }, 1]]])
    yield* until(() => seen.length === 6)
    expect(seen).toEqual([1n, 2n, 3n, -3n, -2n, 2n])
  }),
)

it.scopedLive("after the scope closes, no fiber, socket or timer is left", () =>
  Effect.gen(function* () {
    const { node, abi, address, add } = yield* deployed()
    const [gate, fibers, real] = [yield* proxy(node), yield* Supervisor.track, yield* Effect.clock]
    let [sleeping, count] = [0, 0]
    const clock = Object.assign(Object.create(real), {
      [Clock.ClockTypeId]: Clock.ClockTypeId,
      sleep: (duration) =>
        Effect.acquireUseRelease(
          Effect.sync(() => sleeping++),
          () => real.sleep(duration),
          () => Effect.sync(() => sleeping--),
        ),
    })
    const handler = () => Effect.sync(() => count++)
    const app = yield* Listener.layer({
      name: "a",
      address,
      abi,
      fromBlock: 0,
      eager: true,
      crosscheck: true,
      handler,
    }).pipe(
      Layer.provide([Chain.layer({ endpoints: [gate.ws, gate.http] }), MemoryStore.layer]),
      Supervision.launch,
      Effect.supervised(fibers),
      Effect.withClock(clock),
      Effect.provide(Logger.remove(Logger.defaultLogger)),
      Effect.fork,
    )
    yield* Effect.all([add(1), until(() => count === 1), gate.cut, add(1), until(() => count === 2)])
    expect(Math.min(sleeping, (yield* fibers.value).length, yield* gate.connections)).toBeGreaterThan(0)
    yield* Fiber.interrupt(app)
    expect([sleeping, (yield* fibers.value).length]).toEqual([0, 0])
    yield* until(Effect.map(gate.connections, (open) => open === 0))
  }),
)

it.scopedLive("a transactional handler under repeated kill -9 leaves each event in its table exactly once", () =>
  Effect.gen(function* () {
    const { node, add } = yield* deployed()
    const folder = yield* Effect.acquireRelease(
      Effect.sync(() => mkdtempSync(join(tmpdir(), "chainwarden-"))),
      (path) => Effect.sync(() => rmSync(path, { recursive: true })),
    )
    const filename = join(folder, "state.db")
    const start = Effect.acquireRelease(
      Effect.sync(() => {
        const child = spawn(
          process.execPath,
          ["--import", "tsx", join(import.meta.dirname, "killed.ts"), node.ws, filename],
          { stdio: ["ignore", "pipe", "inherit"] },
        )
        const run = { child, handled: 0, exited: once(child, "exit") }
        child.stdout.on("data", (text) => (run.handled += String(text).split("handled").length - 1))
        return run
      }),
      ({ child, exited }) =>
        Effect.zipRight(
          Effect.sync(() => child.kill("SIGKILL")),
          Effect.promise(() => exited),
        ),
    )

    for (const survives of [7, 90, 45, 130]) {
      yield* Effect.all([add(100), add(100)])
      yield* Effect.scoped(Effect.flatMap(start, (run) => until(() => run.handled >= survives)))
      if (survives === 90) yield* node.rpc("anvil_reorg", [4, []])
    }
    yield* start
    const logs = yield* node.rpc("eth_getLogs", [{ fromBlock: "0x0" }])
    const expected = logs.map((log) => `${log.blockHash}:${log.transactionHash}:${Number(log.logIndex)}`)
    const rows = yield* Effect.flatMap(SqlClient, (sql) =>
      Effect.repeat(sql`SELECT id FROM events ORDER BY rowid`, {
        until: (all) => all.at(-1)?.id === expected.at(-1),
        schedule: Schedule.spaced(100),
      }).pipe(Effect.zipRight(sql`SELECT id FROM events ORDER BY rowid`)),
    ).pipe(Effect.provide(SqliteStore.layer({ filename })))
    expect(expected).toHaveLength(400)
    expect(rows.map((row) => row.id)).toEqual(expected)
  }),
)
