/** What a pipeline is made of, and where its checkpoint says that it begins and ends. */
import * as Effect from "effect/Effect"
import { type Bound, hearEveryEndpoint, resolve } from "../chain/bounds.js"
import type { Service } from "../chain/coordinator/guide.js"
import type { Registration, Role } from "../chain/coordinator/registry.js"
import * as Chain from "../chain/forkChoice.js"
import type { Runtime } from "../chain/runtime.js"
import { OptionError } from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import type { Service as Store } from "../store/service.js"
import * as Checkpoint from "./checkpoint.js"
import type { Failure } from "./error.js"
import type { Meters } from "./meters.js"
import type { DataSource, Item, Sink } from "./types.js"

/** The checked options of a pipeline. */
export interface Options<I extends Item, E> {
  /** Names its checkpoint, and what other services wait for. */
  readonly name: string
  readonly chain: Runtime
  readonly store: Store
  readonly source: DataSource<I, E>
  readonly sink: Sink<E>
  readonly coordination: Service
  readonly role: Role
  /** It counts only while there is no checkpoint. */
  readonly fromBlock: Bound
  readonly toBlock?: Bound | undefined
  /** How long it may wait for nodes without headway. Default: for ever. */
  readonly giveUpMillis?: number | undefined
  /** A rest that its source takes between queries, which does not count toward that. */
  readonly restMillis?: number | undefined
  /** Runs once the checkpoint is loaded, with the last block that is done. */
  readonly onOpen?: ((chainId: number, height: number) => Effect.Effect<void>) | undefined
}

/** The fixed parts of a pipeline that has joined its chain's coordinator. */
export interface Joined extends Options<Item, unknown> {
  readonly registration: Registration
  readonly meters: Meters
}

/** The fixed parts of a pipeline whose checkpoint is loaded. */
export interface Opened extends Joined {
  readonly checkpoint: Checkpoint.Checkpoint
  readonly chainId: number
  /** The first and the last wanted block. The last may be Infinity. */
  readonly start: number
  readonly end: number
  /** The height at which this process began. */
  readonly resumedAt: number
}

/** The highest block that may be processed now. */
export const limitOf = ({ registration, end }: Pick<Opened, "registration" | "end">): number =>
  Math.min(registration.guide()?.syncHeight ?? -1, end)

/** A range that ends at the head ends where the margin allows at the start, so that it never waits for new blocks. */
const lastBlock = (chain: Runtime, toBlock: Bound | undefined, { margin }: Service): Effect.Effect<number> => {
  if (toBlock === undefined) return Effect.succeed(Number.POSITIVE_INFINITY)
  if (typeof toBlock !== "object") return resolve(chain, toBlock)
  const allowed = typeof margin === "number" ? { beforeHead: margin } : margin
  return Effect.zipWith(resolve(chain, toBlock), resolve(chain, allowed), Math.min)
}

/** Waits for the chain, and loads the checkpoint. */
export const open = (joined: Joined): Effect.Effect<Opened, Failure> =>
  Effect.gen(function* () {
    const { name, chain, source, fromBlock } = joined
    const { tracker } = chain
    const chainId = yield* tracker.pool.chainId
    yield* Watch.until([tracker.changes], () => Chain.height(tracker.view()) >= 0)
    yield* hearEveryEndpoint(chain)
    const first = typeof fromBlock === "object" ? yield* resolve(chain, fromBlock) : fromBlock
    const end = yield* lastBlock(chain, joined.toBlock, joined.coordination)
    yield* Watch.until([tracker.changes], () => tracker.view().finalityKnown)

    const firstBlock = Effect.filterOrFail(
      resolve(chain, first),
      (start) => start <= end,
      (start) => {
        const problem = `it is block ${start}, which is after the last block, ${end}. Choose an earlier one.`
        return new OptionError({ option: "fromBlock", problem })
      },
    )
    const checkpoint = yield* Checkpoint.open(joined.store, { name, chainId, source, start: firstBlock })
    const { start, height } = checkpoint.value()
    if (typeof fromBlock === "number" && fromBlock !== start) {
      yield* Effect.logWarning(
        `"${name}" began at block ${start} and goes on from its checkpoint, after block ${height}. To start at ${fromBlock}, reset it or use another name.`,
      )
    }
    yield* joined.onOpen?.(chainId, height) ?? Effect.void
    const head = Chain.height(tracker.view())
    if (height > head) {
      yield* Effect.logWarning(
        `"${name}" goes on at block ${height + 1}, and the head is only at ${head}: it will wait.`,
      )
    } else if (Number.isFinite(end) && end > head) {
      yield* Effect.logInfo(`"${name}" ends at block ${end}, and the head is at ${head}: it will wait for the rest.`)
    }
    return { ...joined, checkpoint, chainId, start, end, resumedAt: height }
  })
