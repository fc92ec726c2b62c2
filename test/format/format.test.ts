import { readdirSync, readFileSync } from "node:fs"
import { expect, it } from "@effect/vitest"
import { CrossChecker, RootChainCoordinator, Supervision, Task, Transactor } from "chainwarden"
import { Effect, Layer, Logger } from "effect"
import { format as redisFormat } from "../../src/internal/store/redis/layout.js"
import { format } from "../../src/internal/store/sql/schema.js"
import { describeWith } from "../support/servers.js"
import { backends } from "./backends.js"
import * as Scenario from "./scenario.js"

const { history, invoice, mempool, payment, program, transfer, transfers, until, untilJobs } = Scenario
const formats = readdirSync(new URL("stores", import.meta.url)).map(Number)
const stored = (version, file) => readFileSync(new URL(`stores/${version}/${file}`, import.meta.url), "utf8")
const quiet = Logger.remove(Logger.defaultLogger)

it("each format up to this build's has its stores checked in", () => {
  expect(formats.toSorted((a, b) => a - b)).toEqual(Array.from({ length: format }, (_, at) => at + 1))
  expect(redisFormat).toBe(format)
})

/** While the program was down, a reorg replaced block 4, the chain grew to block 6, and gas became cheaper. */
const goOn = (dump) =>
  Effect.gen(function* () {
    const chain = yield* history
    expect(dump, "the test chain gives the blocks that the store was made on").toContain((yield* chain.head).hash)
    yield* chain.reorg(1)
    yield* Effect.all([transfer(chain, 90, Scenario.STRANGER), transfer(chain, 4), chain.mine()])
    const sent = yield* mempool(chain, 1n)
    const { saw, Payout, on } = program({ faulty: false })

    expect(yield* Task.counts("payout")).toMatchObject({ waiting: 2, running: 0, done: 1, dead: 1 })
    expect(JSON.stringify((yield* Task.get("payout", "dead")).value.error)).toContain("No funds")

    yield* Effect.gen(function* () {
      yield* Effect.fork(Supervision.join)
      for (const name of ["payments", "picky"]) yield* RootChainCoordinator.awaitHeight(name, 6)
      expect(saw.payments, "the journalled event is retracted, and the followed address heard").toEqual([-3, 4])

      yield* Task.retry("listener:picky", "all")
      yield* until(() => saw.picky.length >= 3)
      expect(saw.picky, "the parked event is delivered").toEqual([-3, 4, 1])

      yield* until(() => saw.ticks.length >= 3)
      expect(saw.ticks.toSorted(), "the orphaned block's job is undone").toEqual([-4, 4, 6])

      yield* Task.enqueue(Payout, invoice("done"))
      yield* untilJobs("payout", { waiting: 0, running: 0 })
      expect(saw.payouts, "the waiting jobs run, and no other").toEqual(["waiting", "behind"].map(invoice))
      yield* Task.retry("payout", "all")
      yield* untilJobs("payout", { done: 4, dead: 0 })
      expect(saw.payouts.slice(2)).toEqual([invoice("dead")])

      yield* until(() => sent.length > 0)
      expect(dump, "the stored bytes are sent again").toContain(sent[0])
      expect((yield* Transactor.send(payment)).nonce, "its key is known").toBe(0)
      expect((yield* Transactor.send({ ...payment, key: "invoice-18" })).nonce).toBe(1)

      const missing = []
      const onMissingLog = ({ args }) => Effect.sync(() => missing.push(args.value))
      yield* CrossChecker.range({ ...transfers, name: "foreign", toBlock: 3, onMissingLog })
      expect(missing, "the log in the seen-set is not reported").toEqual([1n])
    }).pipe(Effect.provide(on(chain)))
  })

for (const { name, file, servers, open } of backends) {
  describeWith(servers, name, () => {
    it.scopedLive.each(formats)("a store of format %i is opened and continued", (version) =>
      Effect.gen(function* () {
        const [{ layer, load }, dump] = [yield* open, stored(version, file)]
        yield* load(dump)
        yield* Effect.provide(goOn(dump), layer)
      }).pipe(Effect.provide(quiet)),
    )

    it.scopedLive("a store of a newer format is refused, untouched", () =>
      Effect.gen(function* () {
        const { layer, load, mark, state } = yield* open
        yield* Effect.zipRight(load(stored(format, file)), mark(format + 1))
        const before = yield* state
        const error = yield* Effect.flip(Effect.scoped(Layer.build(layer)))
        expect(error).toMatchObject({ _tag: "StoreError", reason: "newer-format" })
        expect(yield* state).toBe(before)
      }),
    )
  })
}
