/** A root chain to try things on: anvil, the contract, wallets, and settings that keep the waits short. */
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { Contract } from "chainwarden"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import type { Hex } from "viem"
import { type AnvilOptions, anvil } from "../../support/anvil.js"
import { abi } from "../shared/abi.js"
import { compiled } from "./compile.js"
import * as Wallet from "./wallet.js"

/** The contract's `minExitPeriod`, in seconds. Anvil's clock is moved past it. */
export const EXIT_PERIOD = 7 * 24 * 3600

/** Settings, by their names without the prefix. */
export type Settings = Readonly<Record<string, string>>

/** Something that was waited for did not happen. */
export class GaveUpError extends Data.TaggedError("GaveUpError")<{ readonly message: string }> {}

const folder = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "plasma-"))),
  (path) => Effect.sync(() => rmSync(path, { recursive: true, force: true })),
)

/** Starts anvil and deploys the contract. All of it ends with the scope. */
export const make = Effect.fnUntraced(function* (options?: AnvilOptions) {
  const { bytecode } = yield* compiled("RootChain")
  const [node, directory] = yield* Effect.all([anvil(options), folder])
  const context = yield* Layer.build(Wallet.connection(node.ws))
  const authority = Wallet.identity("authority")

  const { contract, receipt } = yield* Effect.gen(function* () {
    const transactor = yield* Wallet.transactorOf(Wallet.identity("deployer").key)
    const factory = yield* Contract.make({ abi, bytecode, transactor })
    const { address, receipt } = yield* factory.deploy([authority.address, BigInt(EXIT_PERIOD)])
    yield* Wallet.mined((yield* Wallet.make("authority", address)).contract.send("activateChildChain"))
    return { contract: address, receipt }
  }).pipe(Effect.scoped, Effect.provide(context))

  const settings: Settings = {
    RPC_URL: node.ws,
    CONTRACT: contract,
    FROM_BLOCK: `${receipt.blockNumber}`,
    DEPOSIT_MARGIN: "2",
    EXIT_MARGIN: "3",
    POLL_INTERVAL: "100 millis",
    QUEUE_INTERVAL: "100 millis",
    WITHHOLDING_AFTER: "2 seconds",
    SERVER_PORT: "0",
    WATCHER_PORT: "0",
    SERVER_DB: join(directory, "server.db"),
    WATCHER_DB: join(directory, "watcher.db"),
    FEE_FILE: fileURLToPath(new URL("../fees.json", import.meta.url)),
    FEE_CLAIMER: Wallet.identity("claimer").address,
  }

  const mine = (blocks = 1) => node.rpc("anvil_mine", [blocks])

  /** Tries again and again, for up to a minute and a half. */
  const eventually = <A, E>(what: string, attempt: Effect.Effect<A, E>, done: (value: A) => boolean = () => true) =>
    attempt.pipe(
      Effect.filterOrFail(done, () => "it had not happened"),
      Effect.retry(Schedule.upTo(Schedule.spaced("100 millis"), "90 seconds")),
      Effect.mapError((last) => new GaveUpError({ message: `Gave up waiting for ${what}: ${last}` })),
    )

  return {
    node,
    directory,
    context,
    contract,
    settings,
    mine,
    eventually,
    wallet: (name: Wallet.Name) => Effect.provide(Wallet.make(name, contract), context),
    balanceOf: (owner: Hex) => Effect.map(node.rpc<Hex>("eth_getBalance", [owner, "latest"]), BigInt),
    skip: (seconds: number) => Effect.zipRight(node.rpc("evm_increaseTime", [seconds]), mine()),
    /** `eventually`, with a block mined after each attempt that comes to nothing. */
    mineUntil: <A, E>(what: string, attempt: Effect.Effect<A, E>, done: (value: A) => boolean = () => true) =>
      eventually(
        what,
        Effect.tapError(
          Effect.filterOrFail(attempt, done, () => "it had not happened"),
          () => mine(),
        ),
      ),
  }
})

/** A running root chain. */
export type Network = Effect.Effect.Success<ReturnType<typeof make>>
