/** `chainwarden crosscheck` */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { ChainEvent } from "../../ChainEvent.js"
import { toJsonLine } from "../../ChainEvent.js"
import * as CrossChecker from "../../internal/listener/crossChecker.js"
import { counted, grouped } from "../../internal/shared/words.js"
import * as Supervision from "../../Supervision.js"
import { badInput, finite, judge } from "../error.js"
import { print } from "../output/stdout.js"
import { chainOf, filterOf, GIVE_UP_MILLIS, serve } from "../setup.js"
import { say } from "../terminal.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body } from "../usage/spec.js"

const inWords = (endpoint: string, event: ChainEvent): string =>
  `${endpoint} omits ${event.eventName ?? "a log"} of ${event.address}: block ${event.blockNumber}, transaction ${event.transactionHash}, log ${event.logIndex}`

const asJson = (endpoint: string, event: ChainEvent): string =>
  `{"omittedBy":${JSON.stringify(endpoint)},${toJsonLine(event).slice(1, -1)}`

/** Compares the endpoints over a range. */
export const crosscheck: Body<typeof Catalog.crosscheck> = (flags) =>
  Effect.gen(function* () {
    if (flags.rpc.length < 2) return yield* badInput("crosscheck compares endpoints. Give --rpc at least twice.")
    const input: CrossChecker.Input = {
      ...(yield* filterOf(flags)),
      fromBlock: flags.fromBlock ?? { beforeHead: 1000 },
      toBlock: flags.toBlock ?? "latest",
      giveUpAfter: flags.giveUpAfter ?? GIVE_UP_MILLIS,
      // A block that is named is checked even if it is the head.
      delayBlocks: typeof flags.toBlock === "number" ? 0 : undefined,
      onMissingLog: () => Effect.void,
      onUndecodable: () => Effect.void,
      onRetract: () => Effect.void,
      onOmission: (endpoint, event) => Effect.ignoreLogged(print((flags.json ? asJson : inWords)(endpoint, event))),
    }
    const summary = yield* Effect.gen(function* () {
      yield* serve(flags)
      const ended = yield* CrossChecker.start(input, "caller")
      yield* Effect.forkScoped(Effect.ignore(Supervision.join))
      return yield* ended
    }).pipe(Effect.scoped, Effect.provide(Layer.provideMerge(chainOf(flags), Supervision.layer())))
    say(
      `Read ${counted(summary.missing, "log")} in blocks ${grouped(summary.fromBlock)} to ${grouped(summary.toBlock)}.`,
    )
    yield* judge([summary])
    say(`All ${flags.rpc.length} endpoints agree.`)
  }).pipe(finite)
