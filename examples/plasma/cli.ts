/** A local network, and the steps that need a key. Everything else is done with curl. */
import { text } from "node:stream/consumers"
import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as NodeContext from "@effect/platform-node/NodeContext"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { RpcPool } from "chainwarden"
import * as Config from "effect/Config"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import { getContractAddress, type Hex } from "viem"
import * as Decode from "./core/decode.js"
import * as Merkle from "./core/merkle.js"
import { ETH } from "./core/transaction.js"
import * as Network from "./dev/network.js"
import * as Replies from "./dev/replies.js"
import * as Services from "./dev/services.js"
import * as Wallet from "./dev/wallet.js"
import { count, prefixed } from "./shared/config.js"
import * as Json from "./shared/json.js"

const ports = prefixed(
  Config.all({
    anvil: count("ANVIL_PORT", 8545),
    server: count("SERVER_PORT", 9656),
    watcher: count("WATCHER_PORT", 7434),
  }),
)

const Name = Schema.Literal(...Record.keys(Wallet.cast))
const who = Args.withSchema(Args.text({ name: "who" }), Schema.compose(Schema.String, Name))
const Payee = Schema.compose(Schema.split(":"), Schema.Tuple(Name, Json.Integer), { strict: false })

/** Acts on the devnet, whose contract is the deployer's first. */
const as = <A, E>(name: Wallet.Name, act: (wallet: Wallet.Wallet) => Effect.Effect<A, E, RpcPool.RpcPool>) =>
  Effect.flatMap(ports, ({ anvil }) => {
    const contract = getContractAddress({ from: Wallet.identity("deployer").address, nonce: 0n }).toLowerCase() as Hex
    return Effect.flatMap(Wallet.make(name, contract), act).pipe(
      Effect.scoped,
      Effect.provide(Wallet.connection(`ws://127.0.0.1:${anvil}`)),
      Effect.asVoid,
    )
  })

/** The data of the reply that is piped in. */
const piped = <A, I>(data: Schema.Schema<A, I>) =>
  Effect.gen(function* () {
    const reply = yield* Effect.promise(() => text(process.stdin))
    return yield* Effect.try(() => Json.parse(reply)).pipe(
      Effect.flatMap(Schema.decodeUnknown(Schema.Struct({ data }))),
      Effect.mapBoth({
        onSuccess: (decoded) => decoded.data,
        onFailure: () =>
          `Expected the watcher's data on standard input, and got ${JSON.stringify(reply.slice(0, 300))}`,
      }),
    )
  })

const report = (receipt: { readonly events: ReadonlyArray<{ readonly eventName: string }> }) =>
  Console.log(receipt.events.map((event) => event.eventName).join("\n"))

const devnet = Command.make("devnet", {}, () =>
  Effect.gen(function* () {
    const { anvil, server, watcher } = yield* ports
    const network = yield* Network.make({ port: anvil, blockTime: 1 })
    const settings = { ...network.settings, SERVER_PORT: `${server}`, WATCHER_PORT: `${watcher}` }
    const operator = yield* Services.server(settings)
    yield* Effect.forkScoped(
      Effect.catchAll(operator.ended, (error) => Effect.logWarning(`The server stopped. ${error.message}`)),
    )
    yield* (yield* Services.watcher(settings, operator.url)).ended
  }).pipe(Effect.scoped),
).pipe(Command.withDescription("Runs anvil, the contract, the server and the watcher."))

const address = Command.make("address", { who }, ({ who }) => Console.log(Wallet.identity(who).address)).pipe(
  Command.withDescription("Prints the address of alice, bob or mallory."),
)

const deposit = Command.make(
  "deposit",
  { who, wei: Args.withSchema(Args.text({ name: "wei" }), Schema.BigInt) },
  (args) =>
    as(args.who, (wallet) => Effect.flatMap(wallet.deposit(args.wei), (position) => Console.log(`${position}`))),
).pipe(Command.withDescription("Deposits ETH, and prints the position of the output."))

const sign = Command.make(
  "sign",
  {
    who,
    inputs: Options.text("in").pipe(Options.repeated, Options.withSchema(Schema.mutable(Schema.Array(Schema.BigInt)))),
    outputs: Options.text("out").pipe(Options.repeated, Options.withSchema(Schema.mutable(Schema.Array(Payee)))),
  },
  (args) =>
    as(args.who, (wallet) => {
      const outputs = args.outputs.map(([name, amount]) => ({
        owner: Wallet.identity(name).address,
        currency: ETH,
        amount,
      }))
      return Effect.flatMap(wallet.sign(args.inputs, outputs), ({ bytes }) => Console.log(bytes))
    }),
).pipe(Command.withDescription("Prints a signed payment: --in POSITION, --out WHO:WEI, each up to four times."))

const exit = Command.make("exit", { who }, ({ who }) =>
  as(who, (wallet) => piped(Replies.ExitData).pipe(Effect.flatMap(wallet.exit), Effect.flatMap(report))),
).pipe(Command.withDescription("Starts an exit from the reply of utxo.get_exit_data."))

const challenge = Command.make("challenge", { who }, ({ who }) =>
  as(who, (wallet) => piped(Replies.ChallengeData).pipe(Effect.flatMap(wallet.challenge), Effect.flatMap(report))),
).pipe(Command.withDescription("Challenges an exit with the reply of utxo.get_challenge_data."))

const rescue = Command.make("rescue", { who }, ({ who }) =>
  as(who, (wallet) =>
    Effect.flatMap(piped(Replies.InFlightData), (data) =>
      Effect.flatMap(Effect.zipLeft(wallet.exitInFlight(data), wallet.piggybackOutputs(data.in_flight_tx)), report),
    ),
  ),
).pipe(Command.withDescription("Starts an in-flight exit from the reply of in_flight_exit.get_data, and piggybacks."))

const settle = Command.make("settle", {}, () =>
  as("deployer", (wallet) =>
    RpcPool.request("evm_increaseTime", [2 * Network.EXIT_PERIOD + 1]).pipe(
      Effect.zipRight(RpcPool.request("evm_mine")),
      Effect.zipRight(wallet.processExits()),
      Effect.flatMap(report),
    ),
  ),
).pipe(Command.withDescription("Skips two exit periods, and processes the exits."))

const withhold = Command.make(
  "withhold",
  { payment: Args.withSchema(Args.text({ name: "payment" }), Json.Bytes) },
  (args) =>
    as("authority", ({ contract }) =>
      Effect.flatMap(Decode.signed(args.payment), ({ unsigned }) =>
        Effect.flatMap(Wallet.mined(contract.send("submitBlock", [Merkle.root([unsigned])])), report),
      ),
    ),
).pipe(Command.withDescription("As the operator, submits the root of a block that nobody serves."))

const run = Command.make("plasma").pipe(
  Command.withSubcommands([devnet, address, deposit, sign, exit, challenge, rescue, settle, withhold]),
  Command.run({ name: "Plasma example", version: "1.0.4" }),
)

NodeRuntime.runMain(Effect.provide(run(process.argv), NodeContext.layer))
