/** Builds a chain: its pool, its runtime, its viem client, and the children that keep them fresh. */

import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"
import * as Option from "effect/Option"
import * as PubSub from "effect/PubSub"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { PublicClient } from "viem"
import type { NoUsableEndpointError } from "../rpc/error.js"
import { NAMES as POOL, type PoolOptions, defaults as poolDefaults } from "../rpc/options.js"
import { make as makePool } from "../rpc/pool.js"
import { fromPool, RpcPool } from "../rpc/service.js"
import type { Pool } from "../rpc/types.js"
import * as Options from "../shared/options.js"
import { remembered } from "../shared/remembered.js"
import { load as loadViem } from "../shared/viem.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import * as Coordinator from "./coordinator/service.js"
import * as ForkChoice from "./forkChoice.js"
import { big, type Header } from "./header.js"
import * as Heads from "./heads.js"
import * as Runtime from "./runtime.js"
import { Chain, type Head, type Reorg, type Status, TypeId } from "./service.js"

/** A viem client over the pool, built at first use. This is a Promise border. Calls end with the scope. */
const makeClient = (pool: Pool): Effect.Effect<Effect.Effect<PublicClient>, never, Scope.Scope> =>
  Effect.gen(function* () {
    const run = yield* FiberSet.makeRuntimePromise<never>()
    const load = Effect.map(loadViem, ({ createPublicClient, custom, RpcRequestError }): PublicClient => {
      const request = async (body: { method: string; params?: ReadonlyArray<unknown> }): Promise<unknown> => {
        const call = pool.call({ method: body.method, params: body.params ?? [], decode: Either.right })
        return Either.getOrThrowWith(await run(Effect.either(call)), ({ code, data, detail, endpoint }) => {
          const error = { code: code ?? -1, message: detail, data }
          return new RpcRequestError({ body, error, url: endpoint })
        })
      }
      // The pool retries, and a cached head would hide a reorg.
      return createPublicClient({ transport: custom({ request }, { retryCount: 0 }), cacheTime: 0 })
    })
    return remembered(load)
  })

/** How to follow one network. */
export interface ChainOptions extends PoolOptions {
  /** Tells several chains apart in metrics and in the tree, where "base" is shown as "chain:base". */
  readonly name?: string | undefined
  /** The deepest reorg that can be retracted. Where the node's finalized block is older, that counts instead. */
  readonly reorgWindow?: number | undefined
  /** How many blocks below the head are fetched by hash. It must exceed the lag of any backend behind an endpoint. */
  readonly tipDepth?: number | undefined
  /** How often an endpoint that does not push is asked for its head. */
  readonly pollInterval?: DurationInput | undefined
  /** The depth that counts as safe and finalized on a node that lacks those tags. Default: wait and warn. */
  readonly finalityFallback?: number | undefined
}

/** The values of options that are left out. */
export const defaults: typeof poolDefaults & {
  readonly reorgWindow: number
  readonly tipDepth: number
  readonly pollInterval: DurationInput
} = { ...poolDefaults, reorgWindow: 256, tipDepth: 64, pollInterval: "1 second" }

/** The names of `ChainOptions`. */
export const NAMES: Options.Names<ChainOptions> = {
  ...POOL,
  name: true,
  reorgWindow: true,
  tipDepth: true,
  pollInterval: true,
  finalityFallback: true,
}

/** The services of one chain. */
export type Services = Chain | RpcPool | Coordinator.RootChainCoordinator

/** How a chain fails: at the start, or for good. */
export type Failure = Options.OptionError | NoUsableEndpointError | Supervision.SupervisionError

const KEPT_REORGS = 20
const reorgCount = Metric.counter("chainwarden_reorgs_total", { description: "Reorgs seen.", incremental: true })

/** Checks the options that a chain has beyond those of its pool. */
export const check = (options: ChainOptions): Options.Checked<Runtime.Settings> =>
  Either.all({
    reorgWindow: Options.integer("reorgWindow", options.reorgWindow ?? defaults.reorgWindow, 1),
    tipDepth: Options.integer("tipDepth", options.tipDepth ?? defaults.tipDepth, 1),
    pollMillis: Options.millis("pollInterval", options.pollInterval ?? defaults.pollInterval, 1),
    finalityFallback: Options.optional("finalityFallback", options.finalityFallback, Options.integer),
  })

/** The last of some headers. If it came without a time, it has that of the nearest block before it. */
const headOf = (headers: ReadonlyArray<Header>): Head | undefined => {
  const head = headers.at(-1)
  const timestamp = BigInt(headers.findLast((header) => header.timestamp > 0)?.timestamp ?? 0)
  return head && { ...head, number: BigInt(head.number), timestamp }
}

/** Adds a group under the name "chain", or "chain-2" and so on if that is taken. */
const unnamed = <E, R>(
  add: (name: string) => Effect.Effect<unknown, E | Options.OptionError, R>,
  nth = 1,
): Effect.Effect<unknown, E | Options.OptionError, R> =>
  Effect.catchIf(
    add(nth === 1 ? "chain" : `chain-${nth}`),
    (error) => error instanceof Options.OptionError && error.option === "name" && nth < 1000,
    () => unnamed(add, nth + 1),
  )

/** Starts following a network. It does not wait for a node. */
export const make = (
  options: ChainOptions,
): Effect.Effect<Context.Context<Services>, Failure, Supervision.Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    yield* Options.known(options, NAMES)
    const settings = yield* check(options)
    const { pool, children } = yield* options.name === undefined
      ? makePool(options)
      : Effect.tagMetrics(makePool(options), "chain", options.name)
    const runtime = yield* Runtime.make(pool, settings)
    const { tracker } = runtime
    const reorgs = yield* Effect.acquireRelease(PubSub.sliding<Reorg>(1024), PubSub.shutdown)
    let [name, recent, chainId] = ["chain", [] as ReadonlyArray<Reorg>, undefined as number | undefined]

    const onReorg = (before: ForkChoice.View, fork: number): Effect.Effect<void> =>
      Effect.gen(function* () {
        const [oldHead, newHead] = [BigInt(ForkChoice.height(before)), BigInt(ForkChoice.height(tracker.view()))]
        const forkBlock = fork === ForkChoice.UNKNOWN_FORK ? undefined : BigInt(fork)
        const reorg = { forkBlock, oldHead, newHead, at: yield* Clock.currentTimeMillis }
        recent = [...recent, reorg].slice(-KEPT_REORGS)
        yield* PubSub.publish(reorgs, reorg)
        yield* Metric.increment(Metric.tagged(reorgCount, "chain", options.name ?? name))
        const where = forkBlock === undefined ? "" : `, forking after block ${forkBlock}`
        yield* Effect.logInfo(`Reorg from block ${oldHead} to block ${newHead}${where}.`)
      })

    const status = Effect.sync((): Status => {
      const { headers, safe, finalized } = tracker.view()
      const endpoints = pool.endpoints.map((endpoint) => endpoint.status())
      const heights = { head: headOf(headers), safe: big(safe), finalized: big(finalized) }
      return { _tag: "Chain", name, chainId, ...heights, endpoints, reorgs: recent }
    })

    const following = Effect.gen(function* () {
      chainId = yield* pool.chainId
      const heads = Heads.run(tracker, { pollMillis: settings.pollMillis, onReorg })
      yield* Effect.all([heads, runtime.finality.run], { concurrency: 2 })
    })
    const own = [
      Supervision.worker({ name: "heads", run: following, classify: () => "fatal" }),
      Supervision.worker({ name: "coordinator", run: runtime.registry.run, classify: () => "fatal" }),
    ]
    const add = (as: string) =>
      Effect.map(Layer.build(Supervision.group({ name: as, inspect: status, children: [...children, ...own] })), () => {
        name = as
      })
    yield* options.name === undefined ? unnamed(add) : add(`chain:${yield* Options.name("name", options.name)}`)

    const headAfter = (hash: string | undefined): Effect.Effect<Head> =>
      Watch.until([tracker.changes], () => {
        const { headers } = tracker.view()
        return headers.at(-1)?.hash !== hash && headOf(headers)
      })
    return Context.make(Chain, {
      [TypeId]: TypeId,
      runtime,
      status: Effect.zipRight(runtime.finality.freshen, status),
      chainId: pool.chainId,
      client: yield* makeClient(runtime.synced),
      head: headAfter(undefined),
      heads: Stream.unfoldEffect(undefined as string | undefined, (last) =>
        Effect.map(headAfter(last), (head) => Option.some([head, head.hash] as const)),
      ),
      reorgs: Stream.fromPubSub(reorgs),
    }).pipe(
      Context.add(RpcPool, fromPool(pool)),
      Context.add(Coordinator.RootChainCoordinator, Coordinator.make(runtime)),
    )
  })
