/** Runs the payer on anvil under kills, lost replies, a stalled second node and reorgs, and then audits the chain. */
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createInterface } from "node:readline"
import { fileURLToPath } from "node:url"
import { Deferred, Effect, Random } from "effect"
import { type Hex, toHex } from "viem"
import { privateKeyToAddress } from "viem/accounts"
import { type Anvil, anvil } from "../support/anvil.js"
import { meddler } from "../tx/support.js"
import { audit, DEPOSIT, depositKey, HOT_KEYS } from "./books.js"
import type { Setup } from "./payer.js"

/** The size of a trial. The seed fixes the dice, though not the timing of real processes. */
export interface Plan {
  readonly sends: number
  readonly sweeps: number
  readonly kills: number
  readonly seed: number
  /** After this long, the trial fails. */
  readonly seconds: number
  /** Gets the payer's warnings and errors. */
  readonly log: (line: string) => void
}

const PAYER = fileURLToPath(new URL("payer.ts", import.meta.url))
const BLOCK_MILLIS = 400
const DEEPEST_REORG = 3
const CHANCE = { reorg: 0.12, lostBroadcastReply: 0.1, lostOtherReply: 0.01 }

type Block = { readonly transactions: ReadonlyArray<{ hash: Hex; from: Hex; to: Hex; value: Hex }> }

const blockAt = (node: Anvil, height: number) => node.rpc<Block>("eth_getBlockByNumber", [toHex(height), true])
const heightOf = (node: Anvil) => Effect.map(node.rpc("eth_blockNumber"), Number)
const addressOf = (key: Hex) => privateKeyToAddress(key).toLowerCase() as Hex
const range = (length: number) => Array.from({ length }, (_, at) => at)

/** The successful transactions of the whole chain. */
const transfersOn = (node: Anvil) =>
  Effect.gen(function* () {
    const blocks = yield* Effect.forEach(range((yield* heightOf(node)) + 1), (height) => blockAt(node, height))
    const succeeded = yield* Effect.filter(
      blocks.flatMap(({ transactions }) => transactions),
      ({ hash }) =>
        Effect.map(node.rpc<{ status: Hex }>("eth_getTransactionReceipt", [hash]), ({ status }) => status === "0x1"),
      { concurrency: 8 },
    )
    return succeeded.map(({ from, to, value }) => ({ from, to, value: BigInt(value) }))
  })

/** Runs the payer until it ends or `doom` does, and gives its exit code or signal. */
const life = (setup: Setup, onKey: (key: string) => void, log: Plan["log"], doom: Effect.Effect<unknown>) =>
  Effect.acquireUseRelease(
    Effect.sync(() => {
      const child = spawn(process.execPath, ["--import", "tsx", PAYER])
      child.stdin.end(JSON.stringify(setup))
      createInterface(child.stdout).on("line", onKey)
      createInterface(child.stderr).on("line", log)
      const closed = once(child, "close")
      const ended = Effect.promise(() => closed.then(([code, signal]): number | string => code ?? signal))
      return {
        ended,
        kill: Effect.andThen(
          Effect.sync(() => child.kill("SIGKILL")),
          ended,
        ),
      }
    }),
    ({ ended, kill }) => Effect.raceFirst(ended, Effect.andThen(doom, kill)),
    ({ kill }) => kill,
  )

/** Gives what went wrong, and how many of each fault happened. */
export const trial = (plan: Plan) =>
  Effect.gen(function* () {
    const counts = { kills: 0, lostReplies: 0, lostBroadcastReplies: 0, reorgs: 0, reorgedTransactions: 0 }
    const diceFor = (what: string) => Random.make(`${what} ${plan.seed}`)
    const orders = {
      sends: plan.sends,
      hot: HOT_KEYS.map(addressOf),
      deposits: range(plan.sweeps).map((id) => addressOf(depositKey(id))),
    }

    const node = yield* anvil({ args: ["--no-mining", "--slots-in-an-epoch", "8"] })
    for (const address of orders.hot) yield* node.rpc("anvil_setBalance", [address, toHex(100n * DEPOSIT)])
    for (const address of orders.deposits) yield* node.rpc("anvil_setBalance", [address, toHex(DEPOSIT)])
    yield* node.rpc("anvil_mine", [DEEPEST_REORG + 1])
    // It has the chain so far and no later block. It answers at once, takes transactions, and passes none on.
    const stalled = yield* anvil({ args: ["--no-mining", "--fork-url", node.http, "--no-storage-caching"] })
    yield* node.rpc("anvil_mine", [DEEPEST_REORG + 1])

    const [wire, wireDice] = [yield* meddler(node), diceFor("wire")]
    wire.meddle = async ({ method }, forward) => {
      const isBroadcast = method === "eth_sendRawTransaction"
      const answer = await forward()
      if (Effect.runSync(wireDice.next) >= (isBroadcast ? CHANCE.lostBroadcastReply : CHANCE.lostOtherReply))
        return answer
      counts.lostReplies++
      if (isBroadcast) counts.lostBroadcastReplies++
      return "drop"
    }

    const chainDice = diceFor("chain")
    const reorg = Effect.gen(function* () {
      const [depth, head] = [yield* chainDice.nextIntBetween(1, DEEPEST_REORG + 1), yield* heightOf(node)]
      const lost = yield* Effect.forEach(range(depth), (below) => blockAt(node, head - below))
      yield* node.rpc("anvil_reorg", [depth, []])
      counts.reorgs++
      counts.reorgedTransactions += lost.flatMap(({ transactions }) => transactions).length
    })
    const mining = Effect.gen(function* () {
      yield* Effect.sleep(BLOCK_MILLIS)
      if ((yield* chainDice.next) < CHANCE.reorg) yield* reorg
      yield* node.rpc("evm_mine")
    }).pipe(Effect.forever)

    const folder = yield* Effect.acquireRelease(
      Effect.sync(() => mkdtempSync(join(tmpdir(), "chainwarden-treasury-"))),
      (path) => Effect.sync(() => rmSync(path, { recursive: true })),
    )
    const endpoints = [stalled.http, wire.http]
    const setup = { ...orders, endpoints, filename: join(folder, "state.db"), confirmations: DEEPEST_REORG + 2 }
    const accepted = new Set<string>()

    // Kills are tied to progress, so that they fall among the sends on a machine of any speed.
    const paying = Effect.gen(function* () {
      const dice = diceFor("kills")
      const marks = yield* Effect.replicateEffect(dice.nextIntBetween(0, plan.sends + plan.sweeps), plan.kills)
      for (const mark of [...marks.sort((a, b) => a - b), Number.POSITIVE_INFINITY]) {
        const reached = yield* Deferred.make<void>()
        const onKey = (key: string) => accepted.add(key).size > mark && Deferred.unsafeDone(reached, Effect.void)
        const doom = Effect.andThen(reached, Effect.sleep(yield* dice.nextIntBetween(0, 2 * BLOCK_MILLIS)))
        const end = yield* life(setup, onKey, plan.log, doom)
        if (end !== "SIGKILL") return end === 0 ? [] : [`the payer ended with ${end}`]
        counts.kills++
      }
      return ["something else killed the payer"]
    })
    const late = () => [`after ${plan.seconds} s the payer had not finished, with ${accepted.size} orders accepted`]
    const unfinished = yield* Effect.raceFirst(paying, mining).pipe(
      Effect.timeoutTo({ duration: plan.seconds * 1000, onSuccess: (problems) => problems, onTimeout: late }),
    )

    // A second payment may still wait in the node's pool, or be held by the stalled node alone.
    const held = yield* stalled.rpc<Record<string, Record<string, Record<string, { hash: Hex }>>>>("txpool_content")
    for (const { hash } of Object.values(held).flatMap(Object.values).flatMap(Object.values)) {
      const raw = yield* stalled.rpc("eth_getRawTransactionByHash", [hash])
      yield* Effect.ignore(node.rpc("eth_sendRawTransaction", [raw]))
    }
    yield* node.rpc("anvil_mine", [3])
    const transfers = yield* transfersOn(node)
    const byHotAccount = orders.hot.map((address) => transfers.filter(({ from }) => from === address).length)
    const problems = [...unfinished, ...audit(orders, transfers)]
    return { ...counts, blocks: yield* heightOf(node), transfers: transfers.length, byHotAccount, problems }
  }).pipe(Effect.scoped)
