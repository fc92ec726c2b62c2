import { describe, expect, it } from "@effect/vitest"
import { Chain } from "chainwarden"
import * as StatusServer from "chainwarden/StatusServer"
import * as Transactor from "chainwarden/Transactor"
import { Effect, Metric, Option, Redacted } from "effect"
import { toHex } from "viem"
import { error, onChain, onNet, paid, pay, sender } from "./mempool.js"
import { alice, bob, GWEI, onAnvil, quick, storedFormat, until } from "./support.js"

const RAW = "eth_sendRawTransaction"

describe("confirmations", () => {
  for (const tag of ["safe", "finalized"] as const) {
    it.scopedLive(`"${tag}" waits for that tag`, () =>
      onAnvil((node) =>
        Effect.gen(function* () {
          const handle = yield* pay({ confirmations: tag })
          yield* until(handle.status, ({ _tag }) => _tag === "Mined")
          yield* node.rpc("anvil_mine", [tag === "safe" ? 31 : 63])
          yield* until(Chain.head, ({ number }) => number >= (tag === "safe" ? 32n : 64n))
          expect(yield* handle.status).toMatchObject({ _tag: "Mined" })
          yield* node.rpc("evm_mine")
          expect((yield* handle.await).blockNumber).toBe(1n)
          expect(yield* handle.status).toMatchObject({ _tag: "Confirmed" })
        }),
      ),
    )
  }

  it.scoped("takes no other word", () =>
    onNet(() =>
      Effect.map(Effect.flip(pay({ confirmations: "final" as never })), ({ message }) =>
        expect(message).toContain("finalized"),
      ),
    ),
  )
})

describe("a deadline", () => {
  it.scoped("cancels what is not mined, and leaves the next send alone", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.isMining = false
        const [late, next] = yield* net.run(Effect.all([pay({ cancelAfter: 5000 }), pay()]))
        expect(yield* storedFormat).toBe(2)
        yield* net.until(() => net.pool.get(0)?.to === alice.address)
        net.isMining = true
        expect((yield* net.run(Effect.flip(late.await))).message).toMatch(/\(cancelled\).*cancelAfter/)
        expect([(yield* net.run(next.await)).status, yield* storedFormat]).toEqual(["success", 1])
      }),
    ),
  )

  it.scoped("holds across a restart, after which no node is given the transaction", () =>
    onChain((net) =>
      Effect.gen(function* () {
        net.meddle = (method) => (method === RAW ? error("txpool is full") : undefined)
        yield* Effect.provide(net.run(pay({ key: "late" })), sender({ cancelAfter: 5000 }))
        yield* net.run(Effect.sleep(6000))
        net.meddle = () => undefined
        const resumed = Effect.flatMap(Transactor.find("late"), (found) => Option.getOrThrow(found).await)
        expect(yield* Effect.provide(net.run(Effect.flip(resumed)), sender())).toMatchObject({ reason: "cancelled" })
        expect(net.offered.filter(({ to }) => to === bob.address)).toEqual([])
      }),
    ),
  )

  it.scoped("takes nothing from a send that is mined first, even after a reorg", () =>
    onNet((net) =>
      Effect.gen(function* () {
        net.isMining = false
        const handle = yield* net.run(pay({ cancelAfter: 2000 }))
        yield* net.until(() => net.pool.get(0)?.to === alice.address)
        net.pool.set(0, net.offered[0])
        net.refuse = ({ to }) => to === alice.address && "txpool is full"
        net.isMining = true
        expect((yield* net.run(handle.await)).status).toBe("success")
        net.refuse = () => undefined
        yield* net.undoLast
        yield* net.until(() => net.mined.length > 0)
        expect(net.mined).toMatchObject([{ to: bob.address }])
      }),
    ),
  )
})

describe("the balance", () => {
  const gauge = (name: string) =>
    Effect.map(Metric.snapshot, (all) => {
      const found = all.find(
        ({ metricKey }) =>
          metricKey.name === "chainwarden_transactor_balance_gwei" &&
          metricKey.tags.some(({ value }) => value === name),
      )
      return (found?.metricState as { value: number } | undefined)?.value
    })

  it.scopedLive("has a gauge, and raises an alarm while it is low", () =>
    onAnvil(
      (node) =>
        Effect.gen(function* () {
          const told: Array<string> = []
          const onAlarm = ({ state, kind }: StatusServer.AlarmChange) =>
            Effect.sync(() => told.push(`${state} ${kind}`))
          const setTo = (gwei: bigint, alarms: number) =>
            Effect.all([
              node.rpc("anvil_setBalance", [alice.address, toHex(gwei * GWEI)]),
              until(gauge("till"), (value) => value === Number(gwei)),
              until(Effect.void, () => told.length === alarms),
            ])
          const server = StatusServer.layer({ port: 0, gracePeriod: 0, onAlarm })
          yield* Effect.provide(Effect.all([setTo(99n, 1), setTo(100n, 2)]), server)
          expect(told).toEqual(["raised low-balance", "cleared low-balance"])
        }),
      { name: "till", lowBalance: 100n * GWEI },
    ),
  )

  it.scoped("is watched for a pool's hot accounts alone", () =>
    onChain((net) =>
      Effect.gen(function* () {
        const findAccount = () => Effect.succeed(quick.account)
        const pool = Transactor.layerPool({ name: "tills", accounts: [Redacted.make(bob.privateKey)], findAccount })
        yield* Effect.provide(net.run(paid({ from: alice.address, confirmations: "finalized" })), pool)
        expect([yield* gauge(bob.address), yield* gauge("tills")]).toEqual([1e15, undefined])
      }),
    ),
  )
})
