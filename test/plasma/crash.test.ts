import { SqliteClient } from "@effect/sql-sqlite-node"
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as Position from "../../examples/plasma/core/position.js"
import * as Network from "../../examples/plasma/dev/network.js"
import { withKey } from "../../examples/plasma/dev/services.js"
import { launch } from "./process.js"
import { FEE, live, out, submit, using } from "./support.js"

const rows = (filename: string, query: string) =>
  Effect.provide(
    Effect.flatMap(SqliteClient.SqliteClient, (sql) => sql.unsafe(query)),
    SqliteClient.layer({ filename, readonly: true, disableWAL: true }),
  )

it("loses no acknowledged payment to kill -9 and a reorg, and ends with one UTXO set", { timeout: 600_000 }, () =>
  live(function* () {
    const network = yield* Network.make()
    const settings: any = { ...network.settings, DEPOSIT_MARGIN: "20", EXIT_MARGIN: "22" }
    const [alice, bob] = yield* Effect.all([network.wallet("alice"), network.wallet("bob")])
    const AMOUNT = 1_000_000n
    const deposits = yield* Effect.replicateEffect(alice.deposit(AMOUNT), 6)
    yield* network.mine(20)
    let server = yield* launch("server", withKey(settings))
    Object.assign(settings, { SERVER_PORT: server.port, SERVER_URL: server.url, WITHHOLDING_AFTER: "1 hour" })
    let watcher = yield* launch("watcher", settings)
    const height = Effect.map(network.node.rpc("eth_blockNumber"), Number)
    const nextChildBlock = Effect.map(alice.contract.call("nextChildBlock"), Number)

    const acknowledged: Array<{ txhash: string; blknum: number; txindex: number }> = []
    /** Pays Bob from one output and then from its change, until a payment goes unanswered. */
    const keepPaying = Effect.fnUntraced(function* (start: bigint) {
      for (let [position, left] = [start, AMOUNT]; ; ) {
        left -= FEE + 1n
        const receipt = yield* submit(server, yield* alice.sign([position], [out(alice, left), out(bob, 1n)]))
        acknowledged.push(receipt)
        position = Position.make(receipt.blknum, receipt.txindex)
      }
    }, Effect.flip)

    // One block is mined and applied. It and a deposit are then in the blocks that the reorg will take.
    yield* network.eventually(
      "the server",
      submit(server, yield* alice.sign([deposits[0]], [out(bob, AMOUNT - FEE)])).pipe(
        Effect.tap((receipt) => acknowledged.push(receipt)),
      ),
    )
    const fork = yield* height
    // This wallet is closed at once, since its Transactor would send the deposit again.
    yield* Effect.scoped(Effect.flatMap(network.wallet("mallory"), (mallory) => mallory.deposit(77n)))
    yield* network.mine()
    yield* network.eventually(
      "the first block",
      using(network, watcher).status,
      (now: any) => now.last_validated_child_block_number === 1000,
    )
    yield* network.node.rpc("evm_setAutomine", [false])

    const kill = Effect.zipRight(
      network.eventually(
        "payments",
        Effect.sync(() => acknowledged.length),
        (count: number) => count > 40,
      ),
      Effect.all([server.kill, watcher.kill]),
    )
    const [ends] = yield* Effect.all([Effect.forEach(deposits.slice(1, 5), keepPaying, { concurrency: 4 }), kill], {
      concurrency: 2,
    })
    expect(ends.map((error: any) => error._tag)).toEqual(Array(4).fill("UnreachableError"))

    yield* network.node.rpc("anvil_dropAllTransactions")
    yield* network.node.rpc("anvil_reorg", [(yield* height) - fork, []])
    expect(yield* nextChildBlock).toBe(1000)
    yield* network.node.rpc("evm_setAutomine", [true])
    ;[server, watcher] = yield* Effect.all([launch("server", withKey(settings)), launch("watcher", settings)], {
      concurrency: 2,
    })
    const { validated, synced, status } = using(network, watcher)
    const last = yield* network.mineUntil(
      "a payment",
      submit(server, yield* alice.sign([deposits[5]], [out(bob, AMOUNT - FEE)])),
    )
    acknowledged.push(last)
    yield* validated(last.blknum)

    // While both run, a second reorg takes the last root out again.
    const [submission] = (yield* alice.contract.getLogs({ events: ["BlockSubmitted"] })).slice(-1)
    yield* network.node.rpc("anvil_reorg", [(yield* height) - Number(submission.blockNumber) + 1, []])
    yield* network.mineUntil("the root", nextChildBlock, (next: number) => next > last.blknum)
    yield* network.mine(22)
    yield* synced
    expect(yield* status).toMatchObject({
      byzantine_events: [],
      halted: false,
      last_mined_child_block_number: last.blknum,
    })

    const utxos = yield* rows(settings.SERVER_DB, "SELECT * FROM utxos ORDER BY position")
    expect(yield* rows(settings.WATCHER_DB, "SELECT * FROM utxos ORDER BY position")).toEqual(utxos)
    expect(utxos.reduce((sum, { amount }) => sum + BigInt(amount), 0n)).toBe(yield* network.balanceOf(network.contract))
    expect(yield* network.balanceOf(network.contract)).toBe(6n * AMOUNT)
    const validatedPayments = yield* rows(settings.WATCHER_DB, "SELECT hash txhash, blknum, txindex FROM transactions")
    expect(validatedPayments).toEqual(expect.arrayContaining(acknowledged))
  }),
)
