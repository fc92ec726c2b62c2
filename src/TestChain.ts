/**
 * A chain in memory, on which to test handlers: mine, emit, reorg and break nodes. It opens no socket, takes its time
 * from the Clock, and gives the same hashes on every run.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { identity } from "effect/Function"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { AbiInput, EventName } from "./internal/abi/types.js"
import type { RootChainCoordinator } from "./internal/chain/coordinator/service.js"
import { type ChainOptions, type Failure, make as follow } from "./internal/chain/make.js"
import type { Chain } from "./internal/chain/service.js"
import type { RpcPool } from "./internal/rpc/service.js"
import { integer, known, type Names } from "./internal/shared/options.js"
import type { Supervision } from "./internal/supervision/api.js"
import { makeChain } from "./internal/testchain/chain.js"
import { encodeLog } from "./internal/testchain/encode.js"
import { beside, checkUnused, type Provided } from "./internal/testchain/run.js"
import type { EventLog, RawLog, Running, TestChain } from "./internal/testchain/types.js"

export type { Provided } from "./internal/testchain/run.js"
export type * from "./internal/testchain/types.js"

/** How to make a test chain. */
export interface Options {
  readonly chainId?: number | undefined
  /** How far the finalized block is behind the head. The safe block is half as far. */
  readonly finalityDepth?: number | undefined
}

/** The values of options that are left out. */
export const defaults: { readonly chainId: number; readonly finalityDepth: number } = {
  chainId: 31337,
  finalityDepth: 64,
}

const NAMES: Names<Options> = { chainId: true, finalityDepth: true }

/** Makes a chain that has only its genesis block, and one node. */
export const make = (options: Options = {}): Effect.Effect<TestChain> =>
  Effect.gen(function* () {
    yield* known(options, NAMES)
    const chainId = yield* integer("chainId", options.chainId ?? defaults.chainId, 1)
    return makeChain(chainId, yield* integer("finalityDepth", options.finalityDepth ?? defaults.finalityDepth))
  }).pipe(Effect.orDie)

/** `Chain.layer` over a test chain's default node, unless `options` names other endpoints. */
export const layer = (
  chain: TestChain,
  options: Partial<ChainOptions> = {},
): Layer.Layer<Chain | RpcPool | RootChainCoordinator, Failure, Supervision> =>
  Layer.scopedContext(follow({ endpoints: [chain.endpoint], ...options }))

/** Which chain `run` uses. */
export interface RunOptions extends Options {
  /** A chain from `make`, in place of a new one and its options. With one store too, a second run is a restart. */
  readonly chain?: TestChain | undefined
}

/**
 * Runs a test beside a program, which gets a new test chain, a supervisor, and the Store of the context or else one in
 * memory. The test begins once the program has settled, and it can use the program's services.
 *
 * @example
 * ```ts
 * import { Listener } from "chainwarden"
 * import * as TestChain from "chainwarden/TestChain"
 * import { Effect } from "effect"
 *
 * const abi = ["event Paid(uint256 amount)"] as const
 * const address = "0x00000000000000000000000000000000000000aa"
 * const Payments = Listener.layer({ name: "payments", abi, address, handler: ({ args }) => Effect.log(args.amount) })
 *
 * const test = TestChain.run(Payments, (chain) =>
 *   Effect.all([chain.emit({ address, abi, eventName: "Paid", args: { amount: 5n } }), chain.mine(), chain.settled]),
 * )
 * ```
 */
export const run = <A, E, R, Out, E2, R2>(
  program: Layer.Layer<Out, E2, R2>,
  test: (chain: Running) => Effect.Effect<A, E, R>,
  options: RunOptions = {},
): Effect.Effect<A, E | E2 | Failure, Exclude<Exclude<Exclude<R, Scope.Scope>, Out> | R2, Provided>> =>
  Effect.gen(function* () {
    const { chain: given, ...rest } = options
    yield* Effect.orDie(known(options, given ? { chain: true } : { ...NAMES, chain: true }))
    const chain = given ?? (yield* Effect.zipRight(checkUnused, make(rest)))
    return yield* beside(chain, layer(chain), program, test)
  })

/** Encodes an event, for the `logs` of a transaction. It throws an OptionError if the arguments do not fit. */
export const log = <const abi extends AbiInput, name extends EventName<abi>>(event: EventLog<abi, name>): RawLog =>
  Either.getOrThrowWith(encodeLog(event), identity)
