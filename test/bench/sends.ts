/** One account through a node 100 ms away: a transactor on SQLite, against a viem loop that awaits each send. */
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { setTimeout as sleep } from "node:timers/promises"
import { Transactor } from "chainwarden"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Effect, Redacted } from "effect"
import { createWalletClient, http } from "viem"
import { privateKeyToAccount } from "viem/accounts"
import { foundry } from "viem/chains"
import { account, anvil } from "../support/anvil.js"
import { onChain } from "./harness.js"
import { childAt, timed } from "./shared.js"

const LATENCY = 100
const [OURS, THEIRS] = [200, 15]

/** An endpoint that answers late, and notes its calls and when it last took a transaction. */
const distant = async (target: string) => {
  const seen = { calls: 0, lastSendAt: 0 }
  const headers = { "content-type": "application/json" }
  const server = createServer(async (request, response) => {
    const body = await text(request)
    seen.calls++
    await sleep(LATENCY)
    const reply = await fetch(target, { method: "POST", headers, body }).then((answer) => answer.text(), String)
    if (body.includes("eth_sendRawTransaction")) seen.lastSendAt = performance.now()
    response.writeHead(200, headers).end(reply)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  return { seen, url, close: () => server.close().closeAllConnections() }
}

const compare = async (target: string, folder: string) => {
  const { seen, url, close } = await distant(target)
  const wallet = createWalletClient({
    account: privateKeyToAccount(account(1).privateKey),
    chain: foundry,
    transport: http(url),
  })
  const loop = async (count: number) => {
    for (let at = 0; at < count; at++)
      await wallet.sendTransaction({ to: childAt(at) as `0x${string}`, value: 1n } as never)
  }
  await loop(1)
  seen.calls = 0
  const theirs = { rate: THEIRS / (await timed(() => loop(THEIRS))), calls: seen.calls / THEIRS }

  const sending = Effect.gen(function* () {
    const transactor = yield* Transactor.make({ account: Redacted.make(account(0).privateKey) })
    const pay = (at: number) =>
      Effect.flatMap(transactor.send({ to: childAt(at), value: 1n, key: `${at}` }), (sent) => sent.await)
    yield* pay(OURS)
    seen.calls = 0
    const start = performance.now()
    yield* Effect.forEach(Array(OURS).keys(), pay, { concurrency: "unbounded" })
    const perSecond = (end: number) => (1000 * OURS) / (end - start)
    return { rate: perSecond(seen.lastSendAt), mined: perSecond(performance.now()), calls: seen.calls / OURS }
  })
  const ours = await onChain(url, sending, SqliteStore.layer({ filename: join(folder, "state.db") }) as never)
  close()
  console.log(
    `Sends, ${LATENCY} ms away: ${ours.rate.toFixed(1)}/s reach the node, ${(ours.rate / theirs.rate).toFixed(1)} x viem's ` +
      `${theirs.rate.toFixed(1)}/s, and ${ours.mined.toFixed(1)}/s have their receipts; ` +
      `${ours.calls.toFixed(2)} calls each with the receipt (viem ${theirs.calls.toFixed(2)} without)`,
  )
}

export const benchSends = async () => {
  const folder = mkdtempSync(join(tmpdir(), "sends-"))
  const run = Effect.gen(function* () {
    const node = yield* anvil()
    yield* node.rpc("evm_setIntervalMining", [1])
    yield* Effect.promise(() => compare(node.http, folder))
  })
  await Effect.runPromise(Effect.scoped(run)).finally(() => rmSync(folder, { recursive: true }))
}
