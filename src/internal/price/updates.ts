/** The stream of prices and alarms. */
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Mailbox from "effect/Mailbox"
import * as Random from "effect/Random"
import * as Stream from "effect/Stream"
import * as Check from "../shared/options.js"
import * as Watch from "../shared/watch.js"
import * as Supervision from "../supervision/api.js"
import type { Price } from "./asset.js"
import { type PriceError, type Readings, summary } from "./error.js"

/** What the stream gives. An alarm comes when its cause first appears or changes, and not at every block. */
export type Update =
  | ({ readonly _tag: "Price" } & Price)
  | {
      readonly _tag: "Alarm"
      readonly asset: string
      /** With "degraded" there is still a price, though a source failed or was outvoted. */
      readonly reason: "degraded" | PriceError["reason"]
      readonly message: string
      readonly readings: Readings
    }
  /** The asset's alarm is over. */
  | { readonly _tag: "Recovered"; readonly asset: string }

/** What to watch, and how often. */
export interface UpdateOptions {
  /** Default: all. */
  readonly assets?: ReadonlyArray<string> | undefined
  /** The longest wait between reads. A new head or a switch has them read at once. Default 15 seconds. */
  readonly pollInterval?: DurationInput | undefined
  /** The worker is `prices:<name>`. Default: a random one. */
  readonly name?: string | undefined
}

const NAMES: Check.Names<UpdateOptions> = { assets: true, pollInterval: true, name: true }

/** What the reader was last told of an asset. */
interface Told {
  readonly price: string | undefined
  readonly alarm: string | undefined
}

const alarmOf = (asset: string, result: Either.Either<Price, PriceError>): (Update & { _tag: "Alarm" }) | undefined => {
  if (Either.isLeft(result)) {
    const { reason, message, readings = {} } = result.left
    return { _tag: "Alarm", asset, reason, message, readings }
  }
  // The fallback is read only when main's price was not accepted.
  const { readings } = result.right
  if (readings.fallback === undefined) return undefined
  const message = `The price of ${Check.quote(asset)} needed its fallback: ${summary(readings)}.`
  return { _tag: "Alarm", asset, reason: "degraded", message, readings }
}

/** What is new in a result. */
const news = (
  asset: string,
  before: Told | undefined,
  result: Either.Either<Price, PriceError>,
): readonly [Told, ReadonlyArray<Update>] => {
  const [price, alarm] = [Either.getOrUndefined(result), alarmOf(asset, result)]
  const causes = Object.values(alarm?.readings ?? {}).map((one) => (one?._tag === "Failed" ? one.reason : one?._tag))
  const told = {
    price: price && `${price.slot}/${price.source}/${price.price}`,
    alarm: alarm && [alarm.reason, price?.slot, ...causes].join("/"),
  }
  const updates: Array<Update> = []
  if (told.alarm !== before?.alarm) updates.push(alarm ?? { _tag: "Recovered", asset })
  if (price !== undefined && told.price !== before?.price) updates.push({ _tag: "Price", ...price })
  return [told, updates]
}

/** What a stream needs of its feed. */
interface Watched {
  readonly reads: ReadonlyMap<string, Effect.Effect<Price, PriceError>>
  readonly watches: ReadonlyArray<Watch.Watch>
  /** Changes whenever the reads may give something new. */
  readonly version: () => string
}

/** A reader that is this far behind holds up the worker, which then goes on from the newest block. */
const BUFFER = 16

/** The updates of some assets. The stream ends when the tree stops. */
export const stream = (
  options: UpdateOptions,
  { reads, watches, version }: Watched,
): Stream.Stream<Update, Check.OptionError | Supervision.SupervisionError, Supervision.Supervision> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      yield* Check.known(options, NAMES)
      const pollInterval = yield* Check.millis("pollInterval", options.pollInterval ?? "15 seconds", 1)
      const name = options.name ?? (yield* Random.nextIntBetween(0, 2 ** 40)).toString(36)
      const mailbox = yield* Mailbox.make<Update>(BUFFER)
      const told = new Map<string, Told>()

      const visit = (asset: string, read: Effect.Effect<Price, PriceError>) =>
        Effect.tap(Effect.either(read), (result) => {
          const [next, updates] = news(asset, told.get(asset), result)
          return Effect.map(mailbox.offerAll(updates), () => told.set(asset, next))
        })
      const round = Effect.gen(function* () {
        const seen = version()
        const results = yield* Effect.forEach(reads, ([asset, read]) => visit(asset, read), { concurrency: 8 })
        const failed = results.find(Either.isLeft)
        yield* failed === undefined ? Supervision.healthy : Supervision.degraded(failed.left)
        yield* Effect.timeoutOption(
          Watch.until(watches, () => version() !== seen),
          pollInterval,
        )
      })
      yield* Supervision.spawn({ name: `prices:${name}`, run: Effect.forever(round) })
      return Stream.interruptWhen(Mailbox.toStream(mailbox), Supervision.stopped)
    }),
  )
