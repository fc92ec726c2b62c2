/** `chainwarden status` */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import * as Chain from "../../Chain.js"
import * as Format from "../../internal/pipeline/format.js"
import { parseJson } from "../../internal/shared/text.js"
import { Status } from "../../StatusServer.js"
import { type Named, Store } from "../../Store.js"
import * as Supervision from "../../Supervision.js"
import { badInput, CliError } from "../error.js"
import * as Http from "../http.js"
import { print, printJson } from "../output/stdout.js"
import * as View from "../report.js"
import { onStore } from "../store.js"
import type * as Catalog from "../usage/catalog.js"
import type { Body } from "../usage/spec.js"

const TIMEOUT_MILLIS = 15_000

const failure = (message: string): CliError => new CliError({ message, exitCode: 1 })

const ofProcess = (base: URL, json: boolean) =>
  Effect.gen(function* () {
    const url = Object.assign(new URL(base), { pathname: base.pathname.replace(/(\/status)?\/?$/, "/status") })
    const text = yield* Http.send({ url, timeoutMillis: TIMEOUT_MILLIS, read: (response) => response.text() }).pipe(
      Effect.mapError(({ problem }) => failure(`${problem}. Check --url, and that the process has a status port.`)),
    )
    const status = yield* Either.flatMap(parseJson(text), (value) => Schema.decodeUnknownEither(Status)(value)).pipe(
      Either.mapLeft(() => failure(`${url.host} does not answer as a chainwarden status server. Check --url.`)),
    )
    yield* json ? printJson(Schema.encodeSync(Status)(status)) : print(View.ofProcess(status))
    if (status.health !== "ok") return yield* failure(`The process is ${status.health}.`)
  })

const headOf = (endpoints: ReadonlyArray<string>) =>
  Effect.all({ chainId: Chain.chainId, head: Chain.head }).pipe(
    Effect.timeoutFail({
      duration: TIMEOUT_MILLIS,
      onTimeout: () => failure("No endpoint gave the head. Check --rpc, or leave it out to see the store alone."),
    }),
    Effect.provide(Layer.provide(Chain.layer({ endpoints }), Supervision.layer())),
  )

const checkpointOf = (record: Named, tip: { chainId: number; head: Chain.Head } | undefined): View.Checkpoint => {
  const name = record.name.slice(Format.PREFIX.length)
  return Either.match(Format.readValue(record.value), {
    onLeft: (problem) => ({ name, chainId: null, fromBlock: null, height: null, behind: null, problem }),
    onRight: ({ chainId, start, height }) => {
      const behind = tip?.chainId === chainId ? Math.max(0, Number(tip.head.number) - height) : null
      return { name, chainId, fromBlock: start, height, behind, problem: null }
    },
  })
}

/** Shows a running process, or a store. */
export const status: Body<typeof Catalog.status> = ({ url, db, rpc, json }) => {
  if ((url === undefined) === (db === undefined)) return badInput("Give either --url of a status server, or --db.")
  if (url !== undefined) return rpc.length === 0 ? ofProcess(url, json) : badInput("--rpc goes with --db, not --url.")
  return Effect.gen(function* () {
    const tip = rpc.length === 0 ? undefined : yield* headOf(rpc)
    const checkpoints = (yield* (yield* Store).list(Format.PREFIX))
      .filter((record) => record.value !== Format.FORGOTTEN)
      .map((record) => checkpointOf(record, tip))
    const queues = yield* View.readQueues
    yield* json ? printJson({ checkpoints, queues }) : print(View.ofStore(checkpoints, queues))
    if (checkpoints.some(({ problem }) => problem !== null)) return yield* failure("A checkpoint cannot be read.")
  }).pipe(onStore(db))
}
