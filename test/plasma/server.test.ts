import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { parseEther, parseGwei, zeroHash } from "viem"
import * as Position from "../../examples/plasma/core/position.js"
import * as Transaction from "../../examples/plasma/core/transaction.js"
import * as Network from "../../examples/plasma/dev/network.js"
import * as Services from "../../examples/plasma/dev/services.js"
import { identity, mined } from "../../examples/plasma/dev/wallet.js"
import { proxy } from "../../examples/support/proxy.js"
import { A, codeOf, ETH, FEE, live, malformed, out, submit, TOKEN } from "./support.js"

const post = (url: string, body: string) =>
  Effect.promise(async () => {
    const response = await fetch(url, { method: "POST", body })
    expect(response.status).toBe(200)
    return (await response.json()) as any
  })

const ask = (service: any, method: string, params = {}) =>
  service.call(method, params, Schema.Any) as Effect.Effect<any, any>
const reasonOf = (start: Effect.Effect<any, any, any>) =>
  Effect.map(Effect.flip(Effect.flatMap(start, (service) => service.ended)), (error: any) => error.reason ?? error._tag)

it("gives every bad request its code, changes nothing, and follows the fee file", () =>
  live(function* () {
    const network = yield* Network.make()
    const feeFile = join(network.directory, "fees.json")
    const setFee = (amount: bigint) => writeFileSync(feeFile, `{"1": [{"currency": "${ETH}", "amount": ${amount}}]}`)
    setFee(FEE)
    const [alice, bob] = [yield* network.wallet("alice"), yield* network.wallet("bob")]
    const total = parseEther("1") + 1n
    const deposit = yield* alice.deposit(total)
    yield* network.mine(2)
    const settings = { FEE_FILE: feeFile, FEE_INTERVAL: "50 millis", FEE_GRACE: "1 hour", ENQUEUE_GAP: "1000" }
    const server = yield* Services.server({ ...network.settings, ...settings })
    expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:/)
    yield* network.eventually("the server", ask(server, "fees.all"))

    expect(yield* post(`${server.url}/block.get`, '{"hash": "0xzz"}')).toEqual({
      success: false,
      service_name: "child_chain",
      version: expect.stringMatching(/^1\.0\.4\+.{7}$/),
      data: {
        object: "error",
        code: "operation:bad_request",
        description: expect.any(String),
        messages: { validation_error: { parameter: "hash", validator: ":hex" } },
      },
    })
    for (const body of [
      "{",
      "[]",
      "null",
      '{"transaction": 5}',
      '{"transaction": "0x1"}',
      `{"transaction": "0x${"00".repeat(40_000)}"}`,
    ]) {
      expect((yield* post(`${server.url}/transaction.submit`, body)).data.code).toBe("operation:bad_request")
    }
    // A body of unstated length is cut off at the limit.
    const streamed = (spaces: number) => {
      const request = { method: "POST", body: new Blob([`{${" ".repeat(spaces)}}`]).stream(), duplex: "half" }
      const answer = fetch(`${server.url}/fees.all`, request).then((response) => response.json())
      return Effect.promise(() =>
        answer.then(
          (reply: any) => reply.success,
          () => false,
        ),
      )
    }
    expect([yield* streamed(60_000), yield* streamed(70_000)]).toEqual([true, false])
    expect(yield* codeOf(ask(server, "constructor"))).toBe("operation:not_found")
    expect(yield* codeOf(ask(server, "block.get", { hash: zeroHash }))).toBe("get_block:not_found")
    expect(yield* codeOf(ask(server, "fees.all", { currencies: [TOKEN] }))).toBe("fee:currency_fee_not_supported")
    expect(yield* codeOf(ask(server, "fees.all", { tx_types: [2] }))).toBe("fee:tx_type_not_supported")

    const spend = (amount: bigint, input = deposit, signer = alice) => signer.sign([input], [out(bob, amount)])
    const refusals = [
      ...malformed,
      ["transaction_not_supported", Transaction.withSignatures(Transaction.feeClaim(1000, out(A, 1n)), []).bytes],
      ["input_utxo_ahead_of_state", (yield* spend(1n, Position.make(2n ** 200n))).bytes],
      ["utxo_not_found", (yield* spend(1n, deposit + 1n)).bytes],
      ["unauthorized_spend", (yield* spend(total - FEE, deposit, bob)).bytes],
      ["amounts_do_not_add_up", (yield* spend(total + 1n)).bytes],
      ["fees_not_covered", (yield* spend(total - FEE + 1n)).bytes],
      ["overpaying_fees", (yield* spend(total - FEE - 1n)).bytes],
    ]
    for (const [reason, transaction] of refusals) {
      const { data } = yield* post(`${server.url}/transaction.submit`, JSON.stringify({ transaction }))
      expect(data).toEqual({ object: "error", code: `submit:${reason}`, description: null })
    }

    // Of two spends that race, one wins, and it is the block's first transaction.
    const rivals = [yield* spend(total - FEE), yield* alice.sign([deposit], [out(bob, total - FEE - 1n), out(bob, 1n)])]
    const [lost, won] = yield* Effect.partition(rivals, (one) => submit(server, one), { concurrency: 2 })
    expect([lost, won]).toMatchObject([[{ code: "submit:utxo_not_found" }], [{ blknum: 1000, txindex: 0 }]])

    const [second, third] = [yield* alice.deposit(5000n), yield* alice.deposit(5000n)]
    setFee(2000n)
    yield* network.eventually(
      "the new fee",
      ask(server, "fees.all", { currencies: [ETH] }),
      (fees: any) => fees[1][0].amount === 2000,
    )
    writeFileSync(feeFile, "{")
    yield* network.mineUntil("a payment at the old fee", submit(server, yield* spend(4000n, second)))
    yield* network.mineUntil("a payment at the new fee", submit(server, yield* spend(3000n, third)))

    const reserve = yield* ask(server, "gas_reserve.get")
    expect(BigInt(reserve.required)).toBe(6n * 7n * 100_000n * parseGwei("20"))

    // Payments rest on those deposits, so a reorg that takes them back ends the server.
    const height = Number(yield* network.node.rpc("eth_blockNumber"))
    yield* network.node.rpc("anvil_reorg", [height - Number(network.settings.FROM_BLOCK) - 1, []])
    yield* network.mine()
    expect((yield* Effect.flip(server.ended)).message).toContain("reorg_past_margin")
  }))

it("serves blocks through an outage, and refuses to start on what is not its own", () =>
  live(function* () {
    const network = yield* Network.make()
    const link = yield* proxy(network.node)
    const settings = { ...network.settings, IGNORE_FEES: "true", FEE_FILE: "missing.json" }
    const server = yield* Services.server({ ...settings, RPC_URL: link.ws, ETHEREUM_TIMEOUT: "1 second" })
    const alice = yield* network.wallet("alice")
    const free = yield* alice.sign([yield* alice.deposit(5n)], [out(alice, 5n)])
    yield* network.mineUntil("a payment without a fee", submit(server, free))
    const [hash] = yield* network.mineUntil(
      "its root",
      alice.contract.call("blocks", [1000n]),
      ([root]: any) => root !== zeroHash,
    )

    yield* link.down
    yield* network.eventually("the alarm", ask(server, "alarm.get"), (alarms: any) =>
      alarms.includes("ethereum_connection_error"),
    )
    const next = yield* alice.sign([Position.make(1000)], [out(A, 5n)])
    expect(yield* codeOf(submit(server, next))).toBe("operation:service_unavailable")
    expect(yield* ask(server, "block.get", { hash })).toEqual({ blknum: 1000, hash, transactions: [free.bytes] })
    yield* link.up
    yield* network.eventually("the server to recover", submit(server, next))
    yield* server.stop

    const fresh = (name: string) => ({ ...settings, SERVER_DB: join(network.directory, name) })
    expect(yield* reasonOf(Services.server(fresh("empty.db")))).toBe("contract_ahead_of_db")
    expect(yield* reasonOf(Services.server({ ...fresh("other.db"), CONTRACT: A }))).toBe("no_contract")
    expect(yield* reasonOf(Services.server({ ...settings, CONTRACT: A }))).toBe("wrong_database")
    expect(yield* reasonOf(Services.server({ ...settings, AUTHORITY_KEY: identity("bob").key }))).toBe(
      "wrong_authority",
    )
    expect(yield* reasonOf(Services.server({ ...settings, IGNORE_FEES: "false" }))).toBe("FeeFileError")
    expect(yield* reasonOf(Services.watcher({ ...settings, SLA_MARGIN: "40320" }, server.url))).toBe(
      "unsafe_sla_margin",
    )
    const badKey = yield* Effect.flip(Services.server({ ...settings, AUTHORITY_KEY: "0xsecret" }))
    expect(`${badKey}`).toMatch(/^(?!.*secret).*AUTHORITY_KEY/s)

    const authority = yield* network.wallet("authority")
    yield* mined(authority.transactor.send({ to: A }))
    const third = yield* alice.sign([yield* alice.deposit(5n)], [out(A, 5n)])
    const paying = (again: any) => Effect.forkScoped(network.mineUntil("the end", submit(again, third), () => false))
    expect(yield* reasonOf(Effect.tap(Services.server(settings), paying))).toBe("nonce_used")
  }))
