import { describe, expect, it } from "@effect/vitest"
import * as Transactor from "chainwarden/Transactor"
import { Effect, Option } from "effect"
import { fromRlp, type Kzg, keccak256, toBlobs, toHex, toRlp } from "viem"
import { privateKeyToAccount } from "viem/accounts"
import type { Anvil } from "../support/anvil.js"
import { type Net, onChain, onNet, paid, pay, sender } from "./mempool.js"
import { alice, bob, deployShop, GWEI, inPool, mining, nonceOf, onAnvil, storedFormat } from "./support.js"

/** A viem account, so that what it signs is checked too. */
const account = privateKeyToAccount(alice.privateKey)
const manual = (node: Anvil) => node.rpc("evm_setAutomine", [false])
const spike = (node: Anvil) => node.rpc("anvil_setNextBlockBaseFeePerGas", [toHex(20n * GWEI)])
const DELEGATE = `0x${"12".repeat(20)}` as const
const authorize = (who: typeof alice, nonce: number, chainId = 31337) =>
  Effect.promise(() => privateKeyToAccount(who.privateKey).signAuthorization({ address: DELEGATE, chainId, nonce }))
const codeOf = (node: Anvil, who: typeof alice) => node.rpc("eth_getCode", [who.address, "latest"])

describe("an access list", () => {
  for (const [who, signer] of Object.entries({ "this process": account, "the node": alice.address })) {
    it.scopedLive(`is in a transaction that ${who} signs, with either kind of fee`, () =>
      onAnvil(
        (node) =>
          Effect.gen(function* () {
            const shop = yield* deployShop
            const accessList = [{ address: bob.address, storageKeys: [toHex(1, { size: 32 })] }]
            for (const [type, fees] of Object.entries({ "0x2": {}, "0x1": { gasPrice: 5n * GWEI } })) {
              const { transactionHash } = yield* (yield* shop.send("hit", [1n], { accessList, ...fees })).await
              expect(yield* node.rpc("eth_getTransactionByHash", [transactionHash])).toMatchObject({ type, accessList })
            }
            expect(yield* storedFormat).toBe(2)
          }),
        { account: signer },
      ),
    )
  }
})

describe("authorizations", () => {
  it.scopedLive("of the sender use two nonces, and outlast a raised fee", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          const stale = yield* Effect.flip(pay({ authorizationList: [yield* authorize(alice, 0)] }))
          expect(stale).toMatchObject({ reason: "unexpected-nonce" })
          yield* manual(node)
          const first = yield* pay({ authorizationList: [yield* authorize(alice, 1), yield* authorize(bob, 0)] })
          const next = yield* pay({ gas: 50_000n })
          yield* inPool(node, 1)
          const [receipt] = yield* mining(node, Effect.all([first.await, next.await]), spike(node))
          expect([receipt.transactionHash === first.hash, next.nonce, yield* nonceOf(node)]).toEqual([false, 2, 3])
          for (const who of [alice, bob]) expect(yield* codeOf(node, who)).toBe(`0xef0100${DELEGATE.slice(2)}`)
        }),
      { account },
    ),
  )

  it.scoped("that are cancelled leave no gap", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.isMining = false
        const authorizationList = [yield* authorize(alice, 1, 0)]
        const [first, next] = yield* net.run(Effect.all([pay({ authorizationList }), pay()]))
        yield* net.run(Effect.zipRight(first.cancel, Effect.sleep(500)))
        net.isMining = true
        yield* net.run(next.await)
        expect(net.mined.map(({ to, type }) => [to, type])).toEqual(
          [alice, alice, bob].map(({ address }) => [address, "eip1559"]),
        )
      }),
    ),
  )
})

const point = (first: number, rest: number) => Uint8Array.from({ length: 48 }, (_, at) => (at === 0 ? first : rest))
/** It stands in for a KZG library. Its answers are the true ones for a blob of zeros, and made up for any other. */
const kzg: Kzg = {
  blobToKzgCommitment: (blob) => point(0xc0, blob[1] ?? 0),
  computeBlobKzgProof: (blob) => point(0xc0, blob[2] ?? 0),
}
const blobs = toBlobs({ data: "0x0709" })

/** Teaches the test chain blobs, whose sidecars are no part of the hash. */
const withBlobs = (net: Net, blobBaseFee = 1n) => {
  net.meddle = (method) => (method === "eth_blobBaseFee" ? { result: toHex(blobBaseFee) } : undefined)
  net.refuse = (tx) => {
    if (tx.sidecars) tx.hash = keccak256(`0x03${toRlp(fromRlp(`0x${tx.raw.slice(4)}`)[0] as never).slice(2)}`)
    return undefined
  }
}

describe("blobs", () => {
  it.scopedLive("are mined by a real node, and so is their cancellation", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          const request = { blobs: [new Uint8Array(131_072), new Uint8Array(131_072)], kzg }
          expect(yield* paid(request)).toMatchObject({ type: "eip4844", status: "success" })
          yield* manual(node)
          const handle = yield* pay(request)
          yield* inPool(node, 1)
          yield* handle.cancel
          yield* Effect.repeat(Effect.delay(node.rpc("eth_getTransactionByHash", [handle.hash]), 20), {
            until: (found) => found === null,
          })
          expect(yield* mining(node, Effect.flip(handle.await))).toMatchObject({ reason: "cancelled" })
        }),
      { account, resendAfter: "1 minute" },
    ),
  )

  it.scoped("outlast a restart without the KZG, and each replacement doubles all three fees", () =>
    onChain((net) =>
      Effect.gen(function* () {
        withBlobs(net, 3n * GWEI)
        net.isMining = false
        const sent = Effect.zipRight(
          net.run(pay({ blobs, kzg, key: "batch" })),
          net.until(() => net.offered.length),
        )
        yield* Effect.provide(sent, sender())
        yield* Effect.gen(function* () {
          const handle = Option.getOrThrow(yield* net.run(Transactor.find("batch")))
          expect(yield* storedFormat).toBe(2)
          const next = yield* net.run(pay())
          yield* net.until(() => net.pool.get(0).maxFeePerBlobGas > 6n * GWEI)
          yield* net.run(handle.cancel)
          yield* net.until(() => net.pool.get(0).to === alice.address)
          expect(net.pool.has(1)).toBe(false)
          net.isMining = true
          yield* net.run(next.await)
          expect(yield* handle.status).toMatchObject({ _tag: "Cancelled" })
        }).pipe(Effect.provide(sender()))
        const [first, raised, empty] = new Map(net.offered.map((tx) => [tx.hash, tx])).values()
        for (const fee of ["maxFeePerGas", "maxPriorityFeePerGas", "maxFeePerBlobGas"]) {
          expect([raised[fee], empty[fee]]).toEqual([2n * first[fee], 4n * first[fee]])
        }
        const sidecar = { blob: blobs[0], commitment: toHex(point(0xc0, 7)), proof: toHex(point(0xc0, 9)) }
        expect([raised.sidecars, empty.sidecars.length]).toEqual([[sidecar], 1])
      }),
    ),
  )

  it.scoped("count against the balance", () =>
    onNet((net) =>
      Effect.gen(function* () {
        withBlobs(net)
        const value = 10n ** 24n - 21_000n * GWEI - 131_072n * 5n
        const request = { blobs, kzg, maxFeePerGas: GWEI, maxFeePerBlobGas: 5n }
        const refused = yield* net.run(Effect.flip(pay({ ...request, value: value + 1n })))
        expect(refused).toMatchObject({ reason: "insufficient-balance" })
        expect((yield* net.run(paid({ ...request, value }))).status).toBe("success")
      }),
    ),
  )
})

it.scopedLive("a contract sends blobs and authorizations through a pool, with a deadline", () =>
  onAnvil((node) =>
    Effect.gen(function* () {
      const shop = yield* deployShop
      const accounts = [privateKeyToAccount(bob.privateKey)]
      const transactor = yield* Transactor.makePool({ accounts, pollInterval: 20, cancelAfter: "1 minute" })
      const hit = (options: Transactor.SendOptions) =>
        Effect.flatMap(shop.send("hit", [1n], { ...options, transactor }), (handle) => handle.await)
      const receipts = [
        yield* hit({ blobs: [new Uint8Array(131_072)], kzg }),
        yield* hit({ authorizationList: [yield* authorize(bob, 2)], from: bob.address }),
      ]
      expect(receipts.map(({ type, events }) => `${type} ${events.length}`)).toEqual(["eip4844 1", "eip7702 1"])
      yield* manual(node)
      const late = yield* shop.send("hit", [1n], { transactor, cancelAfter: 1 })
      yield* inPool(node, 1)
      expect([late.nonce, yield* mining(node, Effect.flip(late.await))]).toMatchObject([3, { reason: "cancelled" }])
    }),
  ),
)

it.scoped("a request that no node would take names its fault, and takes no nonce", () =>
  onNet((net) =>
    Effect.gen(function* () {
      withBlobs(net)
      const signed = yield* authorize(bob, 0, 0)
      const broken = { ...kzg, blobToKzgCommitment: () => new Uint8Array(3) }
      const cases: ReadonlyArray<readonly [string, any]> = [
        ["accessList[0].storageKeys", { accessList: [{ address: bob.address, storageKeys: ["0x1"] }] }],
        ["authorizationList", { authorizationList: [] }],
        ["authorizationList[0]", { authorizationList: [{ address: DELEGATE, chainId: 0, nonce: 0 }] }],
        ["authorizationList[0]", { authorizationList: [{ ...signed, r: "0x0" }] }],
        ["authorizationList[0]", { authorizationList: [yield* authorize(bob, 0, 5)] }],
        ["gas", { authorizationList: [signed], gas: 21_000n }],
        ["gasPrice", { authorizationList: [signed], gasPrice: GWEI }],
        ["to", { blobs, kzg, to: undefined, data: "0x00" }],
        ["blobs[0]", { blobs: ["0x00"], kzg }],
        ["kzg", { blobs }],
        ["kzg", { blobs, kzg: broken }],
        ["maxFeePerBlobGas", { maxFeePerBlobGas: 1n }],
      ]
      for (const [option, request] of cases) expect(yield* net.run(Effect.flip(pay(request)))).toMatchObject({ option })
      expect((yield* net.run(pay())).nonce).toBe(0)
    }),
  ),
)
