/** A block signal: a pipeline from blocks to the jobs of its tasks, in one worker. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import { type BlockRef, bound } from "../chain/bounds.js"
import * as Registry from "../chain/coordinator/registry.js"
import { big } from "../chain/header.js"
import { Chain } from "../chain/service.js"
import type { Failure } from "../pipeline/error.js"
import * as Pipeline from "../pipeline/start.js"
import * as Check from "../shared/options.js"
import * as Jobs from "../sinks/jobs.js"
import * as Blocks from "../sources/blocks.js"
import { Store } from "../store/service.js"
import * as Supervision from "../supervision/api.js"

/** A signal of blocks. */
export interface BlockOptions<R = never> extends Jobs.FanOutOptions<Blocks.Block, R>, Registry.CoordinationOptions {
  /** Names its checkpoint in the store, its place in the tree, and what listeners wait for. */
  readonly name: string
  /** Signals only the blocks whose number is a multiple of this. */
  readonly every?: number | bigint | undefined
  /** The first block. It counts only while there is no checkpoint. Default: the head. */
  readonly fromBlock?: BlockRef | undefined
  /** How a gate that fails is retried. */
  readonly backoff?: Supervision.BackoffOptions | undefined
}

/** What a block signal's node in the tree has as its `info`. */
export interface BlockStatus {
  readonly _tag: "BlockSignal"
  readonly name: string
  /** The last block that is done, once the checkpoint is loaded. */
  readonly height: bigint | undefined
}

const NAMES: Check.Names<BlockOptions> = {
  name: true,
  every: true,
  fromBlock: true,
  backoff: true,
  tasks: true,
  gate: true,
  ...Registry.COORDINATION,
}

/** The options that are left out. */
export const defaults: { readonly every: number } = { every: 1 }

/** Runs a block signal as the worker `signal:<name>`, until the scope closes. */
export const start = <R>(
  options: BlockOptions<R>,
): Effect.Effect<void, Failure, Chain | Store | Supervision.Supervision | Scope.Scope | R> =>
  Effect.gen(function* () {
    yield* Check.known(options, NAMES)
    const { every, fanOut, ...settings } = yield* Either.all({
      name: Check.name("name", options.name),
      every: Check.integer("every", options.every ?? defaults.every, 1),
      fromBlock: bound("fromBlock", options.fromBlock ?? "latest"),
      coordination: Registry.check(options),
      // The gate's requirements are in this function's signature, and the worker inherits its context.
      fanOut: Jobs.check(options as BlockOptions),
    })
    const chain = (yield* Chain).runtime
    const { name, state, processor, fetcher, classify } = yield* Pipeline.make({
      ...settings,
      chain,
      store: yield* Store,
      source: Blocks.make(chain.tracker, every),
      sink: { ...Jobs.sink(fanOut, ({ hash }) => hash), onError: "retry", graceMillis: 0 },
      role: "block-signal",
    })
    yield* Jobs.warnOfUnclaimed(fanOut)
    yield* Supervision.spawn({
      name: `signal:${name}`,
      run: Effect.raceFirst(processor, fetcher),
      backoff: options.backoff,
      classify,
      inspect: Effect.sync(
        (): BlockStatus => ({ _tag: "BlockSignal", name, height: big(state.opened?.snapshot.height()) }),
      ),
    })
  })
