import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { MemoryStore } from "chainwarden"
import * as Promises from "chainwarden/Promises"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Layer } from "effect"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { abi, address, paid } from "../status/support.js"

const run = Effect.runPromise
const source = { address, abi, fromBlock: 0 }
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 60_000, interval: 10 })
const gate = () => {
  let open!: () => void
  return {
    passed: new Promise<void>((resolve) => {
      open = resolve
    }),
    open,
  }
}

/** A chain with one payment in each of its blocks, and a way to start wardens on it that share a SQLite file. */
const setUp = async (...amounts: Array<bigint>) => {
  const chain = await run(TestChain.make())
  const pay = (amount: bigint) => run(Effect.zipRight(chain.emit(paid(amount)), chain.mine()))
  for (const amount of amounts) await pay(amount)
  const directory = mkdtempSync(join(tmpdir(), "promises-"))
  onTestFinished(() => rmSync(directory, { recursive: true }))
  const start = async (options: Partial<Promises.Options> = {}) => {
    const store = SqliteStore.layer({ filename: join(directory, "state.db") })
    const warden = await Promises.start({ endpoints: [chain.endpoint], store, onLog: () => {}, ...options })
    onTestFinished(warden.stop)
    return warden
  }
  return { chain, pay, start }
}

const amountsOf = async (events: AsyncIterable<any>) => {
  const amounts: Array<bigint> = []
  for await (const event of events) amounts.push(event.args.amount)
  return amounts
}

describe("listen", () => {
  it("delivers in order, tries a rejected event again, and retracts after a reorg", async () => {
    const { chain, start } = await setUp(1n, 2n, 3n)
    const [seen, logs] = [[] as Array<bigint>, [] as Array<Promises.LogEntry>]
    let failed = false
    const warden = await start({ onLog: (entry) => logs.push(entry) })
    await warden.listen({
      name: "pay",
      ...source,
      handler: async ({ args }) => {
        if (args.amount === 2n && !failed) {
          failed = true
          throw new Error("not now")
        }
        seen.push(args.amount)
      },
      onRetract: ({ args }) => seen.push(-args.amount),
    })
    await eventually(() => expect(seen).toEqual([1n, 2n, 3n]))
    await run(chain.reorg(2))
    await eventually(() => expect(seen).toEqual([1n, 2n, 3n, -3n, -2n]))
    expect(logs.find((entry) => entry.message.includes("not now"))).toMatchObject({ level: "warn" })
    expect(await warden.metrics()).toContain('chainwarden_events_retracted_total{listener="pay"}')
  })

  it("finishes the event in hand on a stop, closes its connections, and goes on from there", async () => {
    const { chain, start } = await setUp(1n, 2n, 3n)
    const [seen, entered, release] = [[] as Array<bigint>, gate(), gate()]
    const handler = async ({ args }: any) => {
      entered.open()
      await release.passed
      seen.push(args.amount)
    }
    const controller = new AbortController()
    const first = await start({ signal: controller.signal })
    const listening = await first.listen({ name: "pay", ...source, handler })
    await entered.passed
    controller.abort()
    await eventually(async () => expect(JSON.stringify((await first.status()).tree)).toContain("stopping"))
    release.open()
    await Promise.all([first.done, listening.done])
    expect(seen).toEqual([1n])
    expect(await run(Effect.flatMap(chain.node(), (node) => node.connections))).toBe(0)

    await (await (await start()).listen({ name: "pay", ...source, toBlock: 3, handler })).done
    expect(seen).toEqual([1n, 2n, 3n])
  })

  it("aborts a handler that outstays shutdown, and waits for it to end", async () => {
    const warden = await (await setUp(1n)).start()
    const [steps, entered] = [[] as Array<string>, gate()]
    const listening = await warden.listen({
      name: "slow",
      ...source,
      shutdown: 0,
      handler: async (_, { signal }) => {
        entered.open()
        await new Promise((resolve) => signal.addEventListener("abort", () => setTimeout(resolve, 20)))
        steps.push("handler ended")
      },
    })
    await entered.passed
    await listening.stop()
    expect(steps).toEqual(["handler ended"])
    expect((await warden.status()).listeners).toEqual([])
  })

  it("rolls back a transactional handler's SQL when it rejects, and refuses SQL that comes late", async () => {
    const warden = await (await setUp(1n, 2n)).start()
    await warden.sql("CREATE TABLE paid (amount TEXT)")
    let [calls, kept] = [0, undefined as unknown as Promises.HandlerContext]
    const listening = await warden.listen({
      name: "pay",
      ...source,
      toBlock: 2,
      transactional: true,
      handler: async ({ args }, context) => {
        kept = context
        await context.sql("INSERT INTO paid VALUES (?)", [`${args.amount}`])
        if (++calls === 2) throw new Error("after the write")
      },
    })
    await listening.done
    expect(calls).toBeGreaterThan(2)
    await expect(kept.sql("DELETE FROM paid")).rejects.toThrow("The handler has ended")
    expect(await warden.sql("SELECT amount FROM paid")).toEqual([{ amount: "1" }, { amount: "2" }])
  })

  it("runs an Effect that a handler returns, and does not take it for work that is done", async () => {
    const seen: Array<bigint> = []
    const handler: Promises.Handler<any> = ({ args }) => Effect.sync(() => seen.push(args.amount))
    await (await (await (await setUp(1n, 2n)).start()).listen({ name: "pay", ...source, toBlock: 2, handler })).done
    expect(seen).toEqual([1n, 2n])
  })

  it("follows an address that a handler adds", async () => {
    const { chain, start } = await setUp(1n)
    const other = `0x${"bb".repeat(20)}`
    await run(Effect.zipRight(chain.emit({ ...paid(2n), address: other }), chain.mine()))
    const seen: Array<bigint> = []
    const handler: Promises.Handler<any> = ({ args }, { follow }) => {
      seen.push(args.amount)
      follow(other)
    }
    await (await (await start()).listen({ name: "pay", ...source, toBlock: 2, handler })).done
    expect(seen).toEqual([1n, 2n])
  })

  it("rejects done, finished and a running loop with a failure that no restart can mend", async () => {
    const warden = await (await setUp(1n)).start()
    const release = gate()
    const loop = warden.events(source)
    await loop.next()
    const handler = () => release.passed.then(() => Promise.reject(new Error("no way")))
    const listening = await warden.listen({ name: "pay", ...source, onError: "fail", handler })
    const outcomes = Promise.allSettled([warden.done, listening.done, loop.next()])
    release.open()
    for (const outcome of await outcomes) expect((outcome as any).reason.message).toContain("no way")
    await expect(warden.done).rejects.toMatchObject({ _tag: "SupervisionError", cause: { _tag: "HandlerError" } })
  })

  it("rejects with an OptionError that names the option, and runs on", async () => {
    const { start } = await setUp(1n)
    await expect(start({ endpoints: [] })).rejects.toMatchObject({ _tag: "OptionError", option: "endpoints" })
    await expect(start({ store: "state.db" as any })).rejects.toMatchObject({ option: "store" })
    await expect(start({ signal: AbortSignal.abort() })).rejects.toMatchObject({ name: "AbortError" })
    for (const [option, options] of Object.entries<any>({
      stor: { stor: MemoryStore.layer },
      "alarms.lagBlock": { alarms: { lagBlock: 1 } },
      "statusServer.lagBlocks": { statusServer: { port: 0, lagBlocks: 1 } },
      signal: { signal: new AbortController() },
      onLog: { onLog: console },
    })) {
      await expect(start(options)).rejects.toMatchObject({ _tag: "OptionError", option })
    }
    const bare = await start({ store: undefined })
    await expect(bare.listen({ name: "pay", ...source })).rejects.toMatchObject({ option: "store" })
    await expect(bare.events({ name: "pay" }).next()).rejects.toMatchObject({ option: "store" })
    const warden = await start({ store: MemoryStore.layer })
    await expect(warden.listen({ name: "pay", address: "0x1" })).rejects.toMatchObject({ option: "address" })
    await expect(warden.listen({ name: "pay", handler: 1 as any })).rejects.toMatchObject({ option: "handler" })
    await expect(warden.sql("SELECT 1")).rejects.toMatchObject({ option: "store" })
    expect(await amountsOf(warden.events({ ...source, toBlock: 1 }))).toEqual([1n])
    await warden.stop()
    await expect(warden.listen({ name: "late" })).rejects.toMatchObject({ _tag: "SupervisionError" })
  })
})

describe("events", () => {
  const named = { name: "loop", ...source, toBlock: 3 }

  it("gives again the event on which the loop threw", async () => {
    const warden = await (await setUp(1n, 2n, 3n)).start()
    const loop = async () => {
      for await (const { args } of warden.events(named)) if (args.amount === 2n) throw new Error("in the body")
    }
    await expect(loop()).rejects.toThrow("in the body")
    expect(await amountsOf(warden.events(named))).toEqual([2n, 3n])
  })

  it("ends after the event in hand when its signal aborts, and gives that one again", async () => {
    const warden = await (await setUp(1n, 2n, 3n)).start()
    const controller = new AbortController()
    for await (const { args } of warden.events({ ...named, signal: controller.signal })) {
      if (args.amount === 2n) controller.abort()
    }
    expect(await amountsOf(warden.events(named))).toEqual([2n, 3n])
  })

  it("does not count an event as handled when the warden stops under the loop", async () => {
    const { start } = await setUp(1n, 2n, 3n)
    const warden = await start()
    for await (const { args } of warden.events(named)) if (args.amount === 2n) await warden.stop()
    expect(await amountsOf((await start()).events(named))).toEqual([2n, 3n])
  })

  it("yields retractions, and ends while it waits when the warden stops", async () => {
    const { chain, start } = await setUp(1n)
    const warden = await start({ store: undefined })
    const loop = warden.events(source)
    expect((await loop.next()).value).toMatchObject({ removed: false })
    const second = loop.next()
    await run(chain.reorg(1))
    expect((await second).value).toMatchObject({ removed: true, args: { amount: 1n } })
    const third = loop.next()
    await warden.stop()
    expect((await third).done).toBe(true)
  })
})

it("serves the status page, tells onAlarm, and lends a viem client", async () => {
  const { chain, start } = await setUp(1n)
  const alarms: Array<string> = []
  const warden = await start({
    statusServer: { port: 0 },
    alarms: { pollInterval: 20, gracePeriod: 0 },
    onAlarm: async ({ state, kind }) => alarms.push(`${state} ${kind}`),
  })
  expect(await (await warden.client()).getBlockNumber()).toBe(1n)
  expect((await fetch(`${warden.statusUrl}/health`)).status).toBe(200)
  await run(Effect.flatMap(chain.node(), (node) => node.down))
  await eventually(() => expect(alarms.at(-1)).toBe("raised endpoints-down"))
})

it("stops although onAlarm never settles", async () => {
  const { chain, start } = await setUp()
  const told = gate()
  const warden = await start({
    alarms: { pollInterval: 20, gracePeriod: 0 },
    onAlarm: () => new Promise(() => told.open()),
  })
  await run(Effect.flatMap(chain.node(), (node) => node.down))
  await told.passed
  await warden.stop()
  await expect(warden.done).resolves.toBeUndefined()
})

it("sends a line to the console when onLog rejects", async () => {
  const log = vi.spyOn(console, "log").mockImplementation(() => {})
  onTestFinished(() => log.mockRestore())
  await (await setUp()).start({ statusServer: { port: 0 }, onLog: () => Promise.reject(new Error("no shipper")) })
  await eventually(() => expect(log.mock.calls.join()).toContain("The status page is at"))
})

it("gives up a store that does not open when its signal aborts, and closes what it had of it", async () => {
  const [controller, closed] = [new AbortController(), vi.fn()]
  const opening = Effect.acquireRelease(
    Effect.sync(() => controller.abort()),
    () => Effect.sync(closed),
  )
  const store: any = Layer.scopedDiscard(Effect.zipRight(opening, Effect.never))
  await expect((await setUp()).start({ store, signal: controller.signal })).rejects.toMatchObject({
    name: "AbortError",
  })
  expect(closed).toHaveBeenCalledOnce()
})
