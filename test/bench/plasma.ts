/** Payments a second through `transaction.submit` of a server in its own process, against bare signature recovery. */
import { Agent, request } from "node:http"
import { fileURLToPath } from "node:url"
import { secp256k1 } from "@noble/curves/secp256k1"
import { Effect, Logger, LogLevel, Schema } from "effect"
import type { Hex } from "viem"
import * as Eip712 from "../../examples/plasma/core/eip712.js"
import * as Position from "../../examples/plasma/core/position.js"
import type { Payment, Signed } from "../../examples/plasma/core/transaction.js"
import * as Network from "../../examples/plasma/dev/network.js"
import { withKey } from "../../examples/plasma/dev/services.js"
import { launch } from "../plasma/process.js"
import { FEE, out } from "../plasma/support.js"

const CLIENTS = 64
const median = (values: ReadonlyArray<number>) => [...values].sort((a, b) => a - b)[values.length >> 1]!

const rate = (count: number, work: () => Promise<unknown>) =>
  Effect.promise(async () => {
    const started = performance.now()
    await work()
    return count / ((performance.now() - started) / 1000)
  })

/** Sends each payment in a request of its own, and gives the positions of their first outputs. */
const submitAll = async (url: string, payments: ReadonlyArray<Signed>): Promise<Array<bigint>> => {
  const agent = new Agent({ keepAlive: true, maxSockets: CLIENTS })
  const one = ({ bytes }: { bytes: Hex }) =>
    new Promise<bigint>((resolve, reject) => {
      const sent = request(`${url}/transaction.submit`, { method: "POST", agent }, (response) => {
        let text = ""
        response.on("data", (chunk) => (text += chunk))
        response.on("end", () => {
          const { success, data } = JSON.parse(text)
          return success ? resolve(Position.make(data.blknum, data.txindex)) : reject(new Error(text))
        })
      })
      sent.on("error", reject).end(JSON.stringify({ transaction: bytes }))
    })
  return Promise.all(payments.map(one)).finally(() => agent.destroy())
}

/** Prints the ratio: the median of rounds in which the two sides take turns. Each payment has one input and two outputs. */
export const benchPlasma = ({ rounds = 5 } = {}): Promise<void> =>
  Effect.gen(function* () {
    const network = yield* Network.make()
    const [alice, bob] = yield* Effect.all([network.wallet("alice"), network.wallet("bob")])
    let amount = 2n ** 60n - FEE
    let positions = [yield* alice.deposit(amount)]
    yield* network.mine(2)
    const { QUEUE_INTERVAL: _, POLL_INTERVAL: __, ...settings } = network.settings
    const server = yield* launch("server", withKey(settings))
    yield* network.eventually("the server", server.call("fees.all", {}, Schema.Unknown))

    // Splitting the deposit into 1,024 outputs also warms the server up.
    while (positions.length < 1024) {
      amount = (amount - FEE) / 2n
      const payments = yield* Effect.forEach(positions, (input) =>
        alice.sign([input], [out(alice, amount), out(alice, amount)]),
      )
      positions = (yield* Effect.promise(() => submitAll(server.url, payments))).flatMap((first) => [first, first + 1n])
    }

    const pairs: Array<readonly [number, number]> = []
    while (pairs.length < rounds) {
      amount -= FEE + 1n
      const payments = yield* Effect.forEach(positions, (input) =>
        alice.sign([input], [out(alice, amount), out(bob, 1n)]),
      )
      const domain = Eip712.domain(network.contract)
      const signed = payments.map(({ tx, sigs }) => ({
        digest: Eip712.digest(domain, tx as Payment).slice(2),
        signature: secp256k1.Signature.fromCompact(sigs[0]!.slice(2, -2)).addRecoveryBit(
          sigs[0]!.endsWith("1b") ? 0 : 1,
        ),
      }))
      const bare = yield* rate(signed.length, async () => {
        for (const { digest, signature } of signed) signature.recoverPublicKey(digest).toRawBytes(false)
      })
      const ours = yield* rate(payments.length, async () => {
        positions = await submitAll(server.url, payments)
      })
      pairs.push([ours, bare])
    }
    const [ours, bare] = [0, 1].map((side) => Math.round(median(pairs.map((pair) => pair[side]!))))
    const ratio = median(pairs.map(([a, b]) => a / b)).toFixed(2)
    console.log(
      `Plasma payments against bare signature recovery: ${ratio} x (${ours}/s against ${bare}/s; the aim is 0.5 x or more)`,
    )
  }).pipe(Effect.scoped, Logger.withMinimumLogLevel(LogLevel.Warning), Effect.runPromise)

if (process.argv[1] === fileURLToPath(import.meta.url)) await benchPlasma()
