import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Chain, Store, Supervision } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import * as Transactor from "chainwarden/Transactor"
import { Config, ConfigProvider, Context, Deferred, Effect, Fiber, Layer, Metric, Option, Redacted } from "effect"
import { keccak256, parseTransaction, toHex } from "viem"
import { privateKeyToAccount } from "viem/accounts"
import { type Anvil, anvil } from "../support/anvil.js"
import {
  alice,
  base,
  bob,
  deployShop,
  GWEI,
  inPool,
  meddled,
  meddler,
  mine,
  mining,
  nonceOf,
  onAnvil,
  quick,
  until,
  withoutFinality,
} from "./support.js"

const pay = (options: Transactor.Request = {}) => Transactor.send({ to: bob.address, value: 1n, ...options })
const report = Effect.flatMap(Transactor.Transactor, (transactor) => transactor.status)
const manual = (node: Anvil) => node.rpc("evm_setAutomine", [false])
const baseFee = (node: Anvil, gwei: bigint) => node.rpc("anvil_setNextBlockBaseFeePerGas", [toHex(gwei * GWEI)])
const refusal = (message: string) => ({ error: { code: -32000, message } })
const when = (test: () => boolean) => until(Effect.sync(test), Boolean)
const RAW = "eth_sendRawTransaction"
const RECEIPT = "eth_getTransactionReceipt"
const RECORD = `transactor:31337:${alice.address}`
const fromOutside = (node: Anvil, nonce: number, fields = {}) =>
  node.rpc<string>("eth_sendTransaction", [
    {
      from: alice.address,
      to: alice.address,
      nonce: toHex(nonce),
      gas: "0x5208",
      gasPrice: toHex(100n * GWEI),
      ...fields,
    },
  ])

describe("a failed send leaves no gap", () => {
  it.scopedLive("a failed estimate takes no nonce", () =>
    onAnvil((node) =>
      Effect.gen(function* () {
        const shop = yield* deployShop
        yield* node.rpc("anvil_setNonce", [alice.address, "0x5"])
        expect(yield* Effect.flip(shop.send("fail", [0n]))).toMatchObject({ _tag: "RevertError" })
        const next = yield* shop.send("hit", [1n])
        expect([next.nonce, (yield* next.await).status]).toEqual([5, "success"])
      }),
    ),
  )

  it.scopedLive("after HTTP 429 and after a lost reply, the same bytes are sent again", () =>
    meddled(
      (node, wire) =>
        Effect.gen(function* () {
          wire.meddle = async (call, forward) => {
            const nth = call.method === RAW ? wire.sent(RAW).length : 0
            if (nth === 1) return { status: 429 }
            const answer = await forward()
            return nth === 2 ? "drop" : answer
          }
          const [a, b] = [yield* pay(), yield* pay()]
          expect([(yield* a.await).transactionHash, (yield* b.await).transactionHash]).toEqual([a.hash, b.hash])
          const hashes = wire.sent(RAW).map(({ params }) => keccak256(params[0]))
          expect([new Set(hashes), hashes.length > 2]).toEqual([new Set([a.hash, b.hash]), true])
          expect(yield* nonceOf(node)).toBe(2)
        }),
      { resendAfter: "1 hour" },
    ),
  )

  it.scopedLive("the nonce of a transaction that no node takes is filled", () =>
    onAnvil((node) =>
      Effect.gen(function* () {
        const [a, b] = [yield* pay({ gas: 100_000_000n }), yield* pay()]
        expect(yield* Effect.flip(a.await)).toMatchObject({
          reason: "rejected",
          message: expect.stringContaining("no node takes it"),
        })
        expect([b.nonce, (yield* b.await).status, yield* nonceOf(node)]).toEqual([1, "success", 2])
      }),
    ),
  )

  it.scopedLive("the nonce of a dropped transaction from outside is filled", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          yield* manual(node)
          const foreign = yield* fromOutside(node, 0)
          const ours = yield* pay()
          yield* node.rpc("anvil_dropTransaction", [foreign])
          expect([ours.nonce, (yield* mining(node, ours.await)).status]).toEqual([1, "success"])
        }),
      { replacedAfter: 100 },
    ),
  )

  it.scopedLive("a failed signature takes no nonce, and its error holds no key", () => {
    const real = privateKeyToAccount(alice.privateKey)
    const signTransaction: typeof real.signTransaction = (transaction) =>
      transaction.value === 13n
        ? Promise.reject(new Error(`bad key ${alice.privateKey}`))
        : real.signTransaction(transaction)
    return onAnvil(
      () =>
        Effect.gen(function* () {
          const error = yield* Effect.flip(pay({ value: 13n }))
          expect(error).toMatchObject({ reason: "signing-failed" })
          expect(inspect(error, { depth: 9 })).not.toContain(alice.privateKey.slice(2))
          expect((yield* pay()).nonce).toBe(0)
        }),
      { account: { ...real, signTransaction } },
    )
  })
})

describe("a mined transaction is not taken for lost", () => {
  it.scopedLive("while receipts are being indexed, however long, and the resend says nonce too low", () =>
    meddled(
      (node, wire) =>
        Effect.gen(function* () {
          yield* manual(node)
          const payment = yield* pay()
          yield* inPool(node, 1)
          wire.calls.length = 0
          // The first version is mined, on a node that goes on saying that the nonce is free.
          wire.meddle = ({ method }, forward) => {
            if (method === "eth_getTransactionReceipt") return refusal("transaction indexing is in progress")
            if (method === RAW) return refusal("nonce too low: next nonce 1, tx nonce 0")
            return method === "eth_getTransactionCount" && wire.sent(RAW).length < 4 ? { result: "0x0" } : forward()
          }
          yield* mine(node)
          yield* when(() => wire.sent(RAW).length >= 4)
          const asked = wire.sent("eth_getTransactionReceipt").length
          yield* when(() => wire.sent("eth_getTransactionReceipt").length > asked + 12)
          expect((yield* payment.status)._tag).toBe("Pending")
          wire.meddle = (_, forward) => forward()
          expect((yield* payment.await).transactionHash).toBe(payment.hash)
          const sent = wire.sent(RAW).map(({ params }) => params[0])
          expect(new Set(sent).size).toBeLessThanOrEqual(2)
          expect(new Set(sent.map((raw) => parseTransaction(raw).nonce))).toEqual(new Set([0]))
        }),
      { replacedAfter: 50 },
    ),
  )

  it.scopedLive("while its receipt has no readable status, and an odd fee in it does no harm", () =>
    meddled(
      (_, wire) =>
        Effect.gen(function* () {
          let odd: object = { status: "0x" }
          wire.meddle = async ({ method }, forward) => {
            const answer = await forward()
            const receipt = method === RECEIPT && "result" in answer && answer.result
            return receipt ? { result: { ...receipt, ...odd } } : answer
          }
          const payment = yield* pay()
          yield* when(() => wire.sent(RECEIPT).length > 4)
          expect((yield* payment.status)._tag).toBe("Pending")
          odd = { status: true, effectiveGasPrice: "0xNaN", gasUsed: 21_000 }
          expect(yield* payment.await).toMatchObject({ status: "success", effectiveGasPrice: null, gasUsed: 21_000n })
        }),
      { replacedAfter: 1 },
    ),
  )

  it.scopedLive("while a block holds it, though every node says that there is no receipt", () =>
    meddled(
      (_, wire) =>
        Effect.gen(function* () {
          wire.meddle = ({ method }, forward) => (method === RECEIPT ? { result: null } : forward())
          const payment = yield* pay()
          const replaced = until(payment.status, ({ _tag }) => _tag !== "Pending")
          yield* Effect.race(
            replaced,
            when(() => wire.sent(RECEIPT).length > 10),
          )
          expect((yield* payment.status)._tag).toBe("Pending")
          wire.meddle = (_, forward) => forward()
          expect((yield* payment.await).transactionHash).toBe(payment.hash)
        }),
      { replacedAfter: 1 },
    ),
  )

  it.scopedLive("when the nodes have neither its receipt nor its block, which lies deep", () =>
    meddled(
      (node, wire) =>
        Effect.gen(function* () {
          yield* mine(node)
          wire.meddle = (call, forward) => (call.method === RECEIPT ? { status: 400 } : withoutFinality(call, forward))
          const payment = yield* pay()
          yield* until(nonceOf(node), (count) => count === 1)
          yield* mine(node, 140)
          wire.calls.length = 0
          wire.meddle = (call, forward) =>
            call.method === RECEIPT || call.params[0] === "0x2" ? { result: null } : withoutFinality(call, forward)
          const replaced = until(payment.status, ({ _tag }) => _tag !== "Pending")
          yield* Effect.race(
            replaced,
            when(() => wire.sent(RECEIPT).length > 10),
          )
          expect((yield* payment.status)._tag).toBe("Pending")
          wire.meddle = withoutFinality
          expect((yield* payment.await).transactionHash).toBe(payment.hash)
        }),
      { replacedAfter: 1 },
    ),
  )

  it.scopedLive("when a wallet has sped it up", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          yield* manual(node)
          const payment = yield* pay()
          yield* inPool(node, 1)
          const faster = yield* fromOutside(node, 0, { to: bob.address, value: "0x1" })
          yield* mine(node)
          expect((yield* payment.await).transactionHash).toBe(faster)
        }),
      { replacedAfter: 1 },
    ),
  )

  /** A payment that waits in the node's pool. Whatever is sent after it seems accepted, and never arrives. */
  const lastToReachNode = (node, wire) =>
    Effect.gen(function* () {
      yield* manual(node)
      const payment = yield* pay()
      yield* inPool(node, 1)
      wire.meddle = ({ method, params }, forward) => (method === RAW ? { result: keccak256(params[0]) } : forward())
      return payment
    })

  it.scopedLive("when it has beaten its cancellation, and a reorg then takes its block", () =>
    meddled((node, wire) =>
      Effect.gen(function* () {
        const payment = yield* lastToReachNode(node, wire)
        expect(yield* payment.cancel).toBe(true)
        yield* mine(node)
        const { blockHash } = yield* payment.await
        wire.meddle = (_, forward) => forward()
        yield* node.rpc("anvil_reorg", [1, []])
        yield* mine(node)
        const again = yield* mining(node, payment.await)
        expect([again.to, again.blockHash === blockHash]).toEqual([bob.address, false])
      }),
    ),
  )

  it.scopedLive("a cancellation that wins only after a reorg is reported, and holds through the next", () =>
    meddled((node, wire) =>
      Effect.gen(function* () {
        const payment = yield* lastToReachNode(node, wire)
        yield* payment.cancel
        const empty = yield* until(
          Effect.sync(() => wire.sent(RAW).find(({ params }) => parseTransaction(params[0]).to === alice.address)),
          Boolean,
        )
        yield* mine(node)
        yield* payment.await
        yield* node.rpc("anvil_reorg", [1, []])
        yield* node.rpc(RAW, empty!.params)
        yield* mine(node)
        const lost = yield* Effect.flip(payment.await)
        wire.meddle = (_, forward) => forward()
        yield* node.rpc("anvil_reorg", [1, []])
        yield* mine(node)
        expect(yield* mining(node, Effect.merge(payment.await))).toMatchObject({ reason: "cancelled" })
        expect(lost).toMatchObject({ reason: "cancelled" })
      }),
    ),
  )

  it.scopedLive("but a replacement is reported across a height that the chain skipped", () =>
    meddled(
      (node, wire) =>
        Effect.gen(function* () {
          yield* manual(node)
          yield* mine(node, 5)
          const { hash } = yield* node.rpc<{ hash: string }>("eth_getBlockByNumber", ["0x1", false])
          wire.meddle = async ({ method, params }, forward) => {
            const answer: any = await forward()
            if (method !== "eth_getBlockByNumber") return answer
            if (params[0] === "0x2") return { result: null }
            return params[0] === "0x3" ? { result: { ...answer.result, parentHash: hash } } : answer
          }
          const payment = yield* pay()
          yield* inPool(node, 1)
          yield* fromOutside(node, 0)
          yield* mine(node)
          expect(yield* Effect.flip(payment.await)).toMatchObject({ reason: "replaced" })
          expect(wire.calls).toContainEqual(expect.objectContaining({ params: ["0x2", true] }))
        }),
      { replacedAfter: 50 },
    ),
  )

  it.scopedLive("a replacement from outside is reported, and a reorg does not revive the loser", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          yield* manual(node)
          const before = yield* Chain.balance(bob.address)
          const payment = yield* pay({ key: "k" })
          yield* inPool(node, 1)
          yield* fromOutside(node, 0)
          yield* mine(node)
          expect(yield* Effect.flip(payment.await)).toMatchObject({ reason: "replaced", nonce: 0 })
          expect(yield* (yield* pay({ key: "k" })).status).toEqual({ _tag: "Replaced" })
          yield* node.rpc("anvil_reorg", [1, []])
          yield* mining(
            node,
            until(payment.status, ({ _tag }) => _tag === "Cancelled"),
          )
          expect(yield* Effect.flip(payment.await)).toMatchObject({ reason: "replaced" })
          expect([yield* Chain.balance(bob.address), yield* nonceOf(node)]).toEqual([before, 1])
        }),
      { replacedAfter: 100 },
    ),
  )
})

describe("fees", () => {
  for (const feeType of ["eip1559", "legacy"] as const) {
    it.scopedLive(`${feeType}: follow a spike up to the cap, wait there, and can still be cancelled`, () =>
      meddled(
        (node, wire) =>
          Effect.gen(function* () {
            yield* manual(node)
            const first = yield* pay()
            yield* inPool(node, 1)
            const receipt = yield* mining(node, first.await, baseFee(node, 30n))
            expect([receipt.type, receipt.transactionHash === first.hash]).toEqual([feeType, false])

            const second = yield* pay()
            const isStuck = (status: Transactor.TransactionStatus) =>
              status._tag === "Pending" && /feeCap/.test(status.problem ?? "")
            yield* baseFee(node, 500n)
            yield* mining(node, until(second.status, isStuck), baseFee(node, 500n))
            const prices = wire.sent(RAW).map(({ params }) => parseTransaction(params[0]))
            expect(Math.max(...prices.map((one) => Number(one.maxFeePerGas ?? one.gasPrice)))).toBe(100e9)
            expect(yield* second.cancel).toBe(true)
            yield* when(() => wire.sent(RAW).some(({ params }) => parseTransaction(params[0]).to === alice.address))
            yield* node.rpc("anvil_dropAllTransactions")
            expect(yield* Effect.flip(mining(node, second.await, baseFee(node, 1n)))).toMatchObject({
              reason: "cancelled",
            })
            expect([yield* first.cancel, yield* nonceOf(node)]).toEqual([false, 2])
          }),
        { feeType, feeCap: 100n * GWEI },
      ),
    )
  }

  it.scopedLive("a send's own gas, price, nonce and confirmations hold, through a reorg", () =>
    onAnvil((node) =>
      Effect.gen(function* () {
        expect(yield* Effect.flip(pay({ gasPrice: 501n * GWEI }))).toMatchObject({ option: "gasPrice" })
        expect(yield* Effect.flip(pay({ maxFeePerGas: 501n * GWEI }))).toMatchObject({ option: "maxFeePerGas" })
        expect(yield* Effect.flip(pay({ nonce: 1 }))).toMatchObject({ reason: "unexpected-nonce" })
        const payment = yield* pay({ nonce: 0, gas: 50_000n, gasPrice: 7n * GWEI, confirmations: 4 })
        const mined: any = yield* until(payment.status, ({ _tag }) => _tag === "Mined")
        const waiting = yield* Effect.fork(payment.await)
        yield* node.rpc("anvil_reorg", [1, []])
        yield* mine(node)
        const again: any = yield* until(
          payment.status,
          (now) => "receipt" in now && now.receipt.blockHash !== mined.receipt.blockHash,
        )
        expect([again._tag, yield* Fiber.poll(waiting)]).toEqual(["Mined", Option.none()])
        yield* mine(node, 3)
        expect(yield* Fiber.join(waiting)).toMatchObject({
          transactionHash: payment.hash,
          blockHash: again.receipt.blockHash,
        })
        expect(yield* yield* Chain.transaction(payment.hash!)).toMatchObject({ gas: 50_000n, gasPrice: 7n * GWEI })
      }),
    ),
  )

  it.scopedLive("unmined transactions count against the balance and against maxPending", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          yield* manual(node)
          const value = (yield* Chain.balance(alice.address)) / 2n
          yield* pay({ value, key: "half" })
          expect(yield* Effect.flip(pay({ value }))).toMatchObject({ reason: "insufficient-balance" })
          yield* pay()
          expect(yield* Effect.flip(pay())).toMatchObject({ reason: "too-many-pending" })
          const find = (node: Supervision.Node): any =>
            node.name === "transactor:payer" ? node : node.children.map(find).find(Boolean)
          yield* until(report, ({ nextNonce }) => nextNonce === 2)
          expect(find(yield* Supervision.tree).info).toMatchObject({
            _tag: "Transactor",
            pending: 2,
            oldest: [{ nonce: 0, key: "half" }, { nonce: 1 }],
          })
          const gauge = (yield* Metric.snapshot).find(
            ({ metricKey }) =>
              metricKey.name === "chainwarden_transactor_pending" && metricKey.tags[0]?.value === "payer",
          )
          expect(gauge?.metricState).toMatchObject({ value: 2 })
        }),
      { maxPending: 2, name: "payer" },
    ),
  )
})

describe("accounts", () => {
  it.scopedLive("the node's own: passes extra fields, and finds a transaction whose hash was never told", () =>
    meddled(
      (node, wire) =>
        Effect.gen(function* () {
          const first = yield* pay({ extra: { privateFor: ["peer"] } })
          expect((yield* first.await).transactionHash).toBe(first.hash)
          expect(wire.sent("eth_sendTransaction")[0]?.params).toMatchObject([{ privateFor: ["peer"], nonce: "0x0" }])
          expect(yield* Effect.flip(pay({ extra: { nonce: 7 } }))).toMatchObject({ option: "extra" })
          wire.meddle = async ({ method }, forward) => {
            const answer = await forward()
            return method === "eth_sendTransaction" && "result" in (answer as object) ? "drop" : answer
          }
          const second = yield* pay({ value: 2n })
          expect([(yield* second.await).status, yield* nonceOf(node)]).toEqual(["success", 2])
          const locked = yield* Transactor.make({ account: `0x${"12".repeat(20)}` })
          expect(yield* Effect.flip(locked.send({ to: bob.address }))).toMatchObject({ reason: "unknown-sender" })
        }).pipe(Effect.scoped),
      { account: alice.checksummed },
    ),
  )

  it.scopedLive("a key is read as people save it, and a wrong one is refused without being shown", () =>
    onAnvil(() =>
      Effect.gen(function* () {
        const digits = bob.privateKey.slice(2)
        const provider = ConfigProvider.fromJson({ KEY: `\ufeff ${digits.toUpperCase()}\r\n` })
        const built = yield* Effect.withConfigProvider(
          Layer.build(Transactor.layerConfig({ account: Config.redacted("KEY") })),
          provider,
        )
        expect(Context.get(built, Transactor.Transactor).address).toBe(bob.address)
        for (const account of [
          bob.privateKey,
          Redacted.make(`${digits}0`),
          Redacted.make("f".repeat(64)),
          { address: digits },
        ]) {
          const error = yield* Effect.flip(Transactor.make({ account: account as never }))
          expect(error).toMatchObject({ option: "account" })
          expect(inspect(error, { depth: 9 })).not.toMatch(/[\da-f]{20}/i)
        }
      }).pipe(Effect.scoped),
    ),
  )
})

describe("the store", () => {
  /** A chain and a store that outlive their transactors. */
  const stage = <A, E, R>(
    test: (node: Anvil, wire: Effect.Effect.Success<ReturnType<typeof meddler>>) => Effect.Effect<A, E, R>,
  ) =>
    Effect.gen(function* () {
      const node = yield* anvil()
      const wire = yield* meddler(node)
      wire.meddle = withoutFinality
      yield* Effect.provide(Effect.scoped(test(node, wire)), base(wire.http, { reorgWindow: 2 }))
    })
  const life = (options: Partial<Transactor.Options> = {}) => Effect.provide(Transactor.layer({ ...quick, ...options }))
  const entryKeys = Effect.map(
    Effect.flatMap(Store.Store, (store) => store.entries(RECORD)),
    (all) => all.map(({ key }) => key),
  )

  it.scopedLive("a key sends once: at the same time, after a restart and after pruning, until it expires", () =>
    stage((node) =>
      Effect.gen(function* () {
        const once = (value = 1n) => Effect.flatMap(pay({ key: "a\u0000", value }), (handle) => handle.await)
        const receipts = yield* Effect.all([1n, 2n, 3n, 4n].map(once), { concurrency: 4 }).pipe(life())
        receipts.push(yield* once(10n ** 30n).pipe(life()))
        yield* Effect.gen(function* () {
          yield* (yield* pay()).await
          yield* mining(
            node,
            until(entryKeys, (keys) => keys.join() === "k:a\u0000"),
          )
        }).pipe(life())
        receipts.push(yield* once().pipe(life()))
        expect([new Set(receipts.map((one) => one.transactionHash)).size, yield* nonceOf(node)]).toEqual([1, 2])
        yield* Effect.gen(function* () {
          yield* until(entryKeys, (keys) => keys.length === 0)
          expect([yield* Transactor.find("a\u0000"), (yield* pay()).nonce]).toEqual([Option.none(), 2])
        }).pipe(life({ keepDone: 1 }))
      }),
    ),
  )

  it.scopedLive(
    "nothing is acknowledged or sent before it is stored, and a commit that only seemed to fail counts once",
    () =>
      stage((node, wire) =>
        Effect.gen(function* () {
          const store = yield* Store.Store
          const [reached, release] = [yield* Deferred.make<void>(), yield* Deferred.make<void>()]
          const outage = new Store.StoreError({ reason: "unavailable", detail: "the connection broke" })
          const commit: Store.Service["commit"] = (change) =>
            change.version === 1
              ? Effect.all([Deferred.succeed(reached, undefined), release, store.commit(change), Effect.fail(outage)], {
                  discard: true,
                })
              : store.commit(change)
          yield* Effect.gen(function* () {
            const sending = yield* Effect.fork(pay())
            yield* reached
            yield* mine(node)
            expect([yield* Fiber.poll(sending), wire.sent(RAW)]).toEqual([Option.none(), []])
            yield* Deferred.succeed(release, undefined)
            yield* (yield* Fiber.join(sending)).await
            expect((yield* pay()).nonce).toBe(1)
          }).pipe(life(), Effect.provideService(Store.Store, { ...store, commit }))
        }),
      ),
  )

  it.scopedLive("a reorg while it was down is noticed at the start", () =>
    stage((node) =>
      Effect.gen(function* () {
        const once = Effect.flatMap(pay({ key: "k" }), (handle) => handle.await)
        const first = yield* once.pipe(life())
        yield* node.rpc("anvil_reorg", [1, []])
        yield* mine(node)
        const second = yield* once.pipe(life())
        expect([second.transactionHash, second.blockHash === first.blockHash]).toEqual([first.transactionHash, false])
      }),
    ),
  )

  it.scopedLive("after a restart, a receipt from another branch is not believed", () =>
    stage((_, wire) =>
      Effect.gen(function* () {
        const once = Effect.flatMap(pay({ key: "k" }), (handle) => handle.await)
        const first = yield* once.pipe(life())
        wire.calls.length = 0
        wire.meddle = async (call, forward) => {
          const answer: any = await withoutFinality(call, forward)
          const isStale = call.method === RECEIPT && wire.sent(RECEIPT).length <= 3
          return isStale ? { result: { ...answer.result, blockHash: keccak256("0x") } } : answer
        }
        expect((yield* once.pipe(life())).blockHash).toBe(first.blockHash)
      }),
    ),
  )

  it.scopedLive("a node that lags does not bring back a nonce that is no longer watched", () =>
    stage((node, wire) =>
      Effect.gen(function* () {
        yield* (yield* pay()).await
        yield* mining(
          node,
          until(report, ({ mined }) => mined === 0),
        )
        wire.meddle = (call, forward) => (call.method === "eth_getTransactionCount" ? { result: "0x0" } : forward())
        expect((yield* pay()).nonce).toBe(1)
      }).pipe(life()),
    ),
  )

  it.scopedLive("a send inside a transaction of the store is refused", () =>
    stage(() =>
      Effect.gen(function* () {
        const { transaction } = yield* Store.Store
        expect(yield* Effect.flip(transaction!(pay()))).toMatchObject({ reason: "in-store-transaction" })
        expect((yield* pay()).nonce).toBe(0)
      }).pipe(life(), Effect.provide(SqliteStore.layer({ filename: ":memory:" }))),
    ),
  )

  it.scopedLive("timeout bounds a whole send, its questions to the nodes included", () =>
    stage((_, wire) =>
      Effect.gen(function* () {
        wire.meddle = ({ method }, forward) => (method === "eth_estimateGas" ? new Promise(() => {}) : forward())
        yield* Effect.eventually(Transactor.find(0))
        expect(yield* Effect.flip(pay())).toMatchObject({ _tag: "TransactionError", reason: "timeout" })
        expect((yield* report).pending).toBe(0)
      }).pipe(life({ timeout: 100 })),
    ),
  )

  it.scopedLive("a second process takes over what is stored, and the first is stopped", () =>
    stage((node) =>
      Effect.gen(function* () {
        yield* manual(node)
        const process = Layer.build(Layer.fresh(Layer.provideMerge(Transactor.layer(quick), Supervision.layer())))
        const old = yield* process
        const handle = yield* Effect.provide(pay({ key: "k" }), old)
        const young = yield* process
        expect(yield* Effect.flip(Effect.provide(Supervision.join, old))).toMatchObject({
          cause: { _tag: "ConflictError" },
        })
        expect(yield* Effect.flip(Effect.provide(pay(), old))).toMatchObject({ reason: "not-running" })
        expect(yield* Effect.flip(handle.await)).toMatchObject({ reason: "outcome-unknown" })
        const [same, next] = yield* Effect.provide(Effect.all([pay({ key: "k" }), pay()]), young)
        yield* mining(node, next.await)
        expect([same.nonce, next.nonce, yield* nonceOf(node)]).toEqual([0, 1, 2])
      }),
    ),
  )

  it.scopedLive("a record that is damaged, or of a newer format, stops it", () =>
    stage(() =>
      Effect.gen(function* () {
        const store = yield* Store.Store
        const run = Effect.flip(Supervision.launch(Transactor.layer(quick)))
        yield* store.commit({ name: RECORD, version: 0, value: '{"format":3}' })
        expect(yield* run).toMatchObject({ reason: "newer-format" })
        yield* store.commit({ name: RECORD, version: 1, value: '{"format":1}', put: [{ key: "n:0", value: "{}" }] })
        expect(yield* run).toMatchObject({ reason: "corrupt" })
      }),
    ),
  )
})

describe("supervision", () => {
  it.scopedLive("handles and nonces outlive a restart, and a stopped transactor refuses sends", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          yield* manual(node)
          yield* until(report, ({ nextNonce }) => nextNonce === 0)
          const first = yield* Effect.eventually(pay({ key: "first" }))
          yield* Supervision.terminate("/transactor:payer")
          expect(yield* Effect.flip(pay())).toMatchObject({ reason: "not-running" })
          yield* Supervision.restart("/transactor:payer")
          const second = yield* Effect.eventually(pay({ key: "second" }))
          yield* mining(node, Effect.all([first.await, second.await]))
          expect([first.nonce, second.nonce, yield* nonceOf(node)]).toEqual([0, 1, 2])
        }),
      { name: "payer", timeout: "1 second" },
    ),
  )
})
