import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { Chain, Contract, Store, Supervision } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as TestChain from "chainwarden/TestChain"
import * as Transactor from "chainwarden/Transactor"
import { Context, Effect, Fiber, Layer } from "effect"
import { privateKeyToAccount } from "viem/accounts"
import { error, onChain, onNet, paid, pay, sender } from "./mempool.js"
import { alice, bob, GWEI } from "./support.js"

const RAW = "eth_sendRawTransaction"
const key = privateKeyToAccount(alice.privateKey)
const remote = (signTransaction: (transaction: any) => Promise<any>) => ({ account: { ...key, signTransaction } })
const many = <A, E, R>(count: number, one: (at: number) => Effect.Effect<A, E, R>) =>
  Effect.forEach(Array(count).keys(), one, { concurrency: "unbounded" })

describe("the store", () => {
  it.scoped("is asked to sync every commit", () =>
    onChain((net) =>
      Effect.gen(function* () {
        const [store, asked] = [yield* Store.Store, new Set()]
        const commit: Store.Service["commit"] = (change) =>
          Effect.tap(store.commit(change), () => asked.add(change.durable))
        yield* net.run(paid()).pipe(Effect.provide(sender()), Effect.provideService(Store.Store, { ...store, commit }))
        expect([...asked]).toEqual([true])
      }),
    ),
  )

  it.scopedLive("on SQLite syncs a durable commit, and no other", () => {
    const folder = mkdtempSync(join(tmpdir(), "durable-"))
    return Effect.gen(function* () {
      const [store, sql] = [yield* Store.Store, yield* SqlClient]
      yield* sql`CREATE TABLE levels (level INTEGER)`
      yield* sql`CREATE TEMP TRIGGER note AFTER INSERT ON chainwarden_records
        BEGIN INSERT INTO levels SELECT synchronous FROM pragma_synchronous; END`
      for (const [at, durable] of [true, false, true].entries()) {
        yield* store.commit({ name: `${at}`, version: 0, value: "", durable })
      }
      expect((yield* sql`SELECT level FROM levels`).map(({ level }) => level)).toEqual([2, 1, 2])
    }).pipe(
      Effect.provide(SqliteStore.layer({ filename: join(folder, "state.db") })),
      Effect.ensuring(Effect.sync(() => rmSync(folder, { recursive: true }))),
    )
  })

  it.scoped("takes no send inside sql.withTransaction", () =>
    onChain((net) =>
      Effect.gen(function* () {
        const refused = yield* Effect.flip((yield* SqlClient).withTransaction(pay({ value: 2n })))
        yield* net.run(paid())
        expect([refused, net.offered]).toMatchObject([{ reason: "in-store-transaction" }, [{ value: 1n }]])
      }).pipe(Effect.provide(sender()), Effect.provide(SqliteStore.layer({ filename: ":memory:" }))),
    ),
  )

  it.scoped.each([
    ["SQLite", "a transactor"],
    ["SQLite", "a pool"],
    ["memory", "a transactor"],
    ["memory", "a pool"],
  ])("in %s lets %s send inside a transaction of another database", ([store, kind]) =>
    onChain((net) =>
      Effect.gen(function* () {
        const other = Context.get(yield* Layer.build(SqliteStore.layer({ filename: ":memory:" })), SqlClient)
        const { nonce } = yield* net.run(other.withTransaction(pay({ key: "k" })))
        expect([nonce, (yield* net.run(paid({ key: "k" }))).status]).toEqual([0, "success"])
      }).pipe(
        Effect.provide(kind === "a pool" ? Transactor.layerPool({ accounts: [key] }) : sender()),
        Effect.provide(store === "SQLite" ? SqliteStore.layer({ filename: ":memory:" }) : Layer.empty),
      ),
    ),
  )
})

describe("a signer", () => {
  it.scoped.each([
    ["another key", (tx) => privateKeyToAccount(bob.privateKey).signTransaction(tx), bob.address],
    ["another recipient", (tx) => key.signTransaction({ ...tx, to: alice.address }), '"to"'],
    ["another chain", (tx) => key.signTransaction({ ...tx, chainId: 5 }), '"chainId"'],
    ["more gas", (tx) => key.signTransaction({ ...tx, gas: 10n ** 6n }), "higher fee"],
    ["garbage", async () => "0x1234", "no signed transaction"],
  ] as const)("that signs with %s sends nothing", ([, sign, words]) =>
    onNet(
      (net) =>
        Effect.gen(function* () {
          const { reason, message } = (yield* net.run(Effect.flip(pay()))) as Transactor.TransactionError
          expect([reason, message, net.offered]).toEqual(["signing-failed", expect.stringContaining(words), []])
        }),
      remote(sign),
    ),
  )

  it.scoped("is asked for many at once, and one that fails leaves no gap", () => {
    const { promise, open } = gate()
    let asked = 0
    const sign = async (tx) => {
      if (++asked === 10) open()
      await promise
      if (tx.value === 3n) throw new Error("denied")
      return key.signTransaction(tx)
    }
    return onNet(
      (net) =>
        Effect.gen(function* () {
          const ends = yield* net.run(many(10, (at) => Effect.isSuccess(paid({ value: BigInt(at + 1) }))))
          expect([ends.indexOf(false), new Set(net.mined.map(({ value }) => value)).size]).toEqual([2, 9])
          expect(new Set(net.offered.map(({ hash }) => hash)).size).toBe(9)
        }),
      remote(sign),
    )
  })

  it.scoped("that hangs on one send holds up neither receipts nor later sends", () =>
    onNet(
      (net) =>
        Effect.gen(function* () {
          const first = yield* net.run(pay())
          const hung = yield* Effect.fork(Effect.flip(pay({ value: 2n })))
          yield* net.run(Effect.timeout(first.await, 3000))
          yield* net.run(paid({ value: 3n }))
          expect(yield* net.run(Fiber.join(hung))).toMatchObject({ reason: "not-running" })
          expect(net.mined.map(({ value }) => value)).toEqual([1n, 3n])
        }),
      { ...remote((tx) => (tx.value === 2n ? new Promise(() => {}) : key.signTransaction(tx))), timeout: 20_000 },
    ),
  )

  it.scoped("that hangs on a raise holds up no receipt", () => {
    let asked = 0
    return onNet(
      (net) =>
        Effect.gen(function* () {
          net.isMining = false
          const payment = yield* net.run(pay())
          yield* net.until(() => asked === 2)
          net.isMining = true
          expect((yield* net.run(Effect.timeout(payment.await, 3000))).transactionHash).toBe(payment.hash)
        }),
      remote((tx) => (++asked === 2 ? new Promise(() => {}) : key.signTransaction(tx))),
    )
  })
})

const gate = () => {
  let open = () => {}
  const promise = new Promise<void>((resolve) => {
    open = resolve
  })
  return { promise, open }
}

describe("endpoints", () => {
  it.scoped("one that lags is asked for no state, even when it is the only one up", () =>
    onNet(
      (net) =>
        Effect.gen(function* () {
          const [near, far] = [yield* net.node("a"), yield* net.node("b")]
          yield* Effect.all([near.lag(3), far.latency(80)])
          yield* net.run(Effect.sleep(5000))
          const asked: Array<string> = []
          net.meddle = (method, _, node) => {
            if (node === "a" && /estimateGas|Balance|Count|eth_call|Price/.test(method)) asked.push(method)
            return method === "eth_call" ? { result: `0x${"0".repeat(63)}7` } : undefined
          }
          const contract = yield* Contract.make({ address: bob.address, abi: ["function n() view returns (uint8)"] })
          const [, n] = yield* net.run(Effect.all([paid(), contract.call("n"), Chain.balance(bob.address)]))
          yield* Effect.all([far.down, near.lag(1000)])
          const failure = yield* net.run(Effect.flip(Chain.balance(bob.address)))
          expect([n, asked, failure._tag]).toEqual([7, [], "RpcError"])
        }),
      {},
      ["b"],
    ),
  )

  it.scoped("all get each transaction, several nonces at once, and one that hangs holds up nothing", () =>
    onNet(
      (net) =>
        Effect.gen(function* () {
          let hanging = 0
          net.meddle = (method, _, node) => (method === RAW && node === "a" && ++hanging ? Effect.never : undefined)
          yield* (yield* net.node("b")).latency(300)
          yield* net.run(
            Effect.timeout(
              many(12, () => paid()),
              6000,
            ),
          )
          expect([hanging, net.mined.length]).toEqual([12, 12])
        }),
      {},
      ["b"],
    ),
  )

  it.scoped("a burst shares its reads of the account, and is broadcast while it is being estimated", () =>
    onNet((net) =>
      Effect.gen(function* () {
        const calls: Array<string> = []
        net.meddle = (method) => void calls.push(method)
        yield* (yield* net.node("a")).latency(100)
        yield* net.run(many(120, (at) => paid({ value: BigInt(at) })))
        expect(calls.indexOf(RAW)).toBeLessThan(calls.lastIndexOf("eth_estimateGas"))
        expect(calls.length / 120).toBeLessThan(3.5)
      }),
    ),
  )

  it.scoped("one that refuses the pending count is asked for the latest", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.meddle = (_, params) => (params[1] === "pending" ? error("Internal error") : undefined)
        expect((yield* net.run(paid())).status).toBe("success")
      }),
    ),
  )

  it.scoped("one key sends on two chains without a name, and not twice on one", () =>
    onNet(() =>
      Effect.gen(function* () {
        const other = TestChain.layer(yield* TestChain.make({ chainId: 5 }))
        const second = Context.get(yield* Layer.build(Layer.provide(sender(), other)), Transactor.Transactor)
        expect((yield* second.status).name).toBe(`${alice.address}-2`)
        expect(yield* Effect.flip(Layer.build(sender()))).toMatchObject({ option: "name" })
      }).pipe(Effect.scoped),
    ),
  )
})

describe("a refusal", () => {
  it.scoped.each([
    ["Transaction gas limit cap exceeded"],
    ["Transaction fee cap exceeded"],
    ["INVALID: IntrinsicGas"],
    ["words that no table has"],
  ])("%j that nothing mends ends the send, and the next is mined", ([words]) =>
    onNet((net) =>
      Effect.gen(function* () {
        net.refuse = ({ value }) => value === 2n && words
        const refused = yield* net.run(pay({ value: 2n }))
        yield* net.run(paid())
        expect(yield* Effect.flip(refused.await)).toMatchObject({
          reason: "rejected",
          message: expect.stringContaining(words!),
        })
      }),
    ),
  )

  it.scoped("of everything, in unknown words, is shown and cancels nothing", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.refuse = () => "closed for the night"
        const sent = yield* net.run(many(2, () => pay()))
        yield* net.run(Effect.sleep(25_000))
        expect(net.logs.join()).toContain("closed for the night")
        net.refuse = () => false
        expect(yield* net.run(Effect.all(sent.map((one) => one.await)))).toHaveLength(2)
      }),
    ),
  )

  it.scoped("for too little gas has it estimated again", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.refuse = ({ gas }) => {
          net.estimate = 90_000n
          return gas < net.estimate && "intrinsic gas too low"
        }
        yield* net.run(paid())
        expect(net.mined).toMatchObject([{ to: bob.address, gas: 108_000n }])
      }),
    ),
  )

  it.scoped("that states a minimum is met in one raise, and by later sends at once", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.refuse = ({ price, maxPriorityFeePerGas: tip = price }) =>
          tip < 40n * GWEI && `transaction underpriced: gas tip cap ${tip}, minimum needed ${40n * GWEI}`
        yield* net.run(Effect.zipRight(paid(), paid()))
        expect(new Set(net.offered.map(({ hash }) => hash)).size).toBe(3)
      }),
    ),
  )

  it.scoped.each([["tx fee (9.00 ether) exceeds the configured cap (0.10 ether)"], ["Transaction fee cap exceeded"]])(
    "%j of a raise takes the fee back under the node's cap",
    ([words]) =>
      onNet((net) =>
        Effect.gen(function* () {
          net.refuse = ({ gas, price }) => gas * price > 10n ** 17n && words
          net.isMining = false
          const payment = yield* net.run(pay({ gas: 1_000_000n }))
          net.tip = 300n * GWEI
          yield* net.until(() => net.offered.some(({ price }) => price >= net.tip))
          net.pool.clear()
          net.isMining = true
          yield* net.run(payment.await)
          expect(net.mined).toMatchObject([{ to: bob.address }])
        }),
      ),
  )

  it.scoped("that is silent is warned of before the fee is many times the going rate", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.isMining = false
        const payment = yield* net.run(pay())
        yield* net.until(() => net.logs.join().includes("times the going rate"))
        expect(net.offered.at(-1).maxPriorityFeePerGas).toBeLessThan(7n * GWEI)
        expect(yield* payment.status).toMatchObject({ problem: expect.stringContaining("going rate") })
      }),
    ),
  )
})

describe("a gap", () => {
  it.scoped("is shown, and filled whole after one wait, around what the node still holds", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.isMining = false
        for (let nonce = 0; nonce < 5; nonce++) net.pool.set(nonce, { nonce, to: "outside" })
        const payment = yield* net.run(pay())
        for (const nonce of [0, 1, 3, 4]) net.pool.delete(nonce)
        net.isMining = true
        yield* net.run(Effect.timeout(payment.await, 20_000))
        expect(net.mined.map(({ to }) => to)).toEqual([
          alice.address,
          alice.address,
          "outside",
          alice.address,
          alice.address,
          bob.address,
        ])
        expect(net.logs.join()).toContain("gap at nonce 0")
      }),
    ),
  )

  it.scoped("that the pending count hides is shown", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.meddle = (_, params) => (params[1] === "pending" ? { result: "0x4" } : undefined)
        const payment = yield* net.run(pay())
        yield* net.until(() => net.logs.join().includes("behind nonce 0"))
        expect(yield* payment.status).toMatchObject({ problem: expect.stringContaining("behind nonce 0") })
      }),
    ),
  )
})

describe("a key that may fail", () => {
  /** Waits until what is mined is beyond the reach of reorgs. */
  const settle = Effect.all([Effect.sleep(12_000), Chain.status, Effect.sleep(2000)])
  const again = { key: "k", retryFailed: true }

  it.scoped.each([
    ["hangs", Effect.never],
    ["fails", Effect.succeed(error("request timed out"))],
  ] as const)("is not sent anew while the question for the finalized block %s", ([, answer]) =>
    onChain((net) =>
      Effect.gen(function* () {
        net.meddle = (_, [tag]) => (tag === "finalized" ? answer : undefined)
        net.reverts = true
        const restarted = Chain.layer({ endpoints: [(yield* net.node("b")).endpoint], reorgWindow: 8 })
        const nonce = Effect.map(net.run(pay({ ...again, gas: 30_000n })), (handle) => handle.nonce)
        yield* Effect.gen(function* () {
          yield* nonce
          yield* net.run(settle)
          expect(yield* nonce).toBe(0)
          net.meddle = () => undefined
          yield* net.run(Effect.sleep("70 seconds"))
          expect(yield* nonce).toBe(1)
        }).pipe(Effect.provide(sender()), Effect.provide(restarted), Effect.provide(Supervision.layer()))
      }),
    ),
  )

  it.scoped("is kept back after a reorg while it would revert", () =>
    onNet((net) =>
      Effect.gen(function* () {
        yield* net.run(paid({ key: "k" }))
        yield* net.undoLast
        net.reverts = true
        yield* net.run(Effect.sleep(5000))
        net.reverts = false
        expect((yield* net.run(paid({ key: "k" }))).status).toBe("success")
      }),
    ),
  )

  it.scoped("is reported when a reorg makes it revert, by the next transactor if need be", () =>
    onChain((net) =>
      Effect.gen(function* () {
        const told: Array<Transactor.Reversal> = []
        yield* Effect.gen(function* () {
          yield* net.run(paid({ key: "k" }))
          net.reverts = true
          for (const tx of yield* net.undoLast) net.pool.set(tx.nonce, tx)
          yield* net.until(() => net.logs.join().includes('"onReversal" fails'))
          yield* net.run(settle)
        }).pipe(Effect.provide(sender({ onReversal: () => Effect.fail("not now") })))
        const listening = sender({ onReversal: (reversal) => Effect.sync(() => told.push(reversal)) })
        for (let life = 0; life < 2; life++) yield* Effect.provide(net.run(Effect.sleep(2000)), listening)
        expect(told).toMatchObject([{ key: "k", nonce: 0, to: bob.address, value: 1n, reason: "reverted" }])
      }),
    ),
  )

  it.scoped("is sent anew only if asked, only when no reorg can undo the failure, and only once", () =>
    onChain((net) =>
      Effect.gen(function* () {
        const nonce = (request) => net.run(Effect.map(pay(request), (handle) => handle.nonce))
        yield* Effect.gen(function* () {
          net.reverts = true
          expect(yield* net.run(Effect.flip(paid({ key: "k", gas: 30_000n })))).toMatchObject({ _tag: "RevertError" })
          net.reverts = false
          expect(yield* nonce(again)).toBe(0)
          yield* net.run(settle)
          expect(yield* nonce({ key: "k" })).toBe(0)
          expect((yield* net.run(many(3, () => pay(again)))).map((one) => one.nonce)).toEqual([1, 1, 1])
        }).pipe(Effect.provide(sender()))
        yield* Effect.gen(function* () {
          expect(yield* nonce(again)).toBe(1)
          yield* net.run(settle)
          expect([yield* nonce(again), net.mined.length]).toEqual([1, 2])
          expect(yield* Effect.flip(pay({ retryFailed: true }))).toMatchObject({ option: "retryFailed" })
        }).pipe(Effect.provide(sender()))
      }),
    ),
  )
})
