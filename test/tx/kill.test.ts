import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createInterface } from "node:readline"
import { fileURLToPath } from "node:url"
import { expect, it } from "@effect/vitest"
import { Chain } from "chainwarden"
import { Effect, Schedule } from "effect"
import { toHex } from "viem"
import { proxy } from "../../examples/support/proxy.js"
import { bob, deployShop, GWEI, mining, nonceOf, onAnvil, until } from "./support.js"

const program = fileURLToPath(new URL("killed.ts", import.meta.url))

it.scopedLive(
  "200 concurrent sends are each mined once, through dropped connections, a fee spike, a reorg and kill -9",
  () =>
    onAnvil((node) =>
      Effect.gen(function* () {
        const shop = yield* deployShop
        const wire = yield* proxy(node)
        const folder = yield* Effect.acquireRelease(
          Effect.sync(() => mkdtempSync(join(tmpdir(), "chainwarden-tx-"))),
          (path) => Effect.sync(() => rmSync(path, { recursive: true })),
        )
        const told = new Set<string>()
        const start = (onLine: (kill: () => void) => void = () => {}) =>
          Effect.acquireRelease(
            Effect.sync(() => {
              const args = ["--import", "tsx", program, wire.ws, join(folder, "state.db"), shop.address, bob.privateKey]
              const child = spawn(process.execPath, args, { stdio: ["ignore", "pipe", "inherit"] })
              const [closed, kill] = [once(child, "close"), () => void child.kill("SIGKILL")]
              createInterface(child.stdout).on("line", (line) => told.add(line) && onLine(kill))
              return { kill: Effect.sync(kill), ended: Effect.promise(() => closed) }
            }),
            ({ kill, ended }) => Effect.zipRight(kill, ended),
          )
        const mined = nonceOf(node, bob.address)
        const spike = node.rpc("anvil_setNextBlockBaseFeePerGas", [toHex(60n * GWEI)])
        yield* node.rpc("evm_setAutomine", [false])
        yield* node.rpc("evm_setBlockGasLimit", [toHex(1_000_000)])

        // Killed at its first acknowledgement, in the middle of storing and broadcasting.
        const first = yield* start((kill) => kill())
        expect(yield* first.ended).toEqual([null, "SIGKILL"])

        const second = yield* start()
        yield* until(
          Effect.sync(() => told.size),
          (size) => size > 70,
        )
        yield* wire.cut
        yield* until(
          Effect.sync(() => told.size),
          (size) => size >= 200,
        )
        yield* mining(
          node,
          until(mined, (count) => count > 0),
        )
        yield* Effect.forkScoped(
          Effect.repeat(
            wire.cut,
            Schedule.addDelay(Schedule.recurs(5), () => 1000),
          ),
        )
        yield* mining(
          node,
          until(mined, (count) => count > 90),
          spike,
        )
        const before = yield* mined
        yield* node.rpc("anvil_reorg", [3, []])
        expect(yield* mined).toBeLessThan(before)
        yield* mining(
          node,
          until(mined, (count) => count > before),
          spike,
        )
        yield* second.kill
        expect(yield* second.ended).toEqual([null, "SIGKILL"])

        // While it is down, the node forgets its pool.
        yield* node.rpc("anvil_dropAllTransactions")
        expect(yield* mined).toBeLessThan(200)
        expect(yield* mining(node, (yield* start()).ended, spike)).toEqual([0, null])

        const hits = yield* shop.getLogs({ events: ["Hit"] })
        const sent = yield* Effect.forEach(hits, (hit) => Effect.flatten(Chain.transaction(hit.transactionHash)))
        expect(new Set(hits.map((hit) => hit.args.id)).size).toBe(200)
        expect(sent.map(({ nonce }) => nonce)).toEqual(Array.from({ length: 200 }, (_, nonce) => nonce))
        expect(new Set(hits.map((hit, nonce) => `${hit.args.id} ${nonce}`))).toEqual(told)
        expect(sent.at(-1)?.maxFeePerGas).toBeGreaterThanOrEqual(60n * GWEI)
        expect(Number(yield* node.rpc("eth_getTransactionCount", [bob.address, "pending"]))).toBe(200)
      }).pipe(Effect.scoped),
    ),
  240_000,
)
