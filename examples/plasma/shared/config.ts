/** The settings that both services have. Each is read from the variable PLASMA_<NAME>. */
import * as Config from "effect/Config"
import * as Duration from "effect/Duration"
import * as Schema from "effect/Schema"
import type { Hex } from "viem"
import { Address } from "./json.js"

/** Puts the prefix on a group of settings. */
export const prefixed = <A>(config: Config.Config<A>): Config.Config<A> => Config.nested(config, "PLASMA")

/** A whole number with a default and a least value. */
export const count = (name: string, fallback: number, least = 0): Config.Config<number> =>
  Config.integer(name).pipe(
    Config.validate({ message: `Expected ${least} or more`, validation: (value) => value >= least }),
    Config.withDefault(fallback),
  )

/** A time such as "6 seconds". */
export const time = (name: string, fallback: Duration.DurationInput): Config.Config<Duration.Duration> =>
  Config.duration(name).pipe(
    Config.validate({
      message: "Expected a finite time above zero",
      validation: (value) => Duration.isFinite(value) && !Duration.isZero(value),
    }),
    Config.withDefault(Duration.decode(fallback)),
  )

/** An amount of wei or gas. */
export const amount = (name: string, fallback: bigint): Config.Config<bigint> =>
  Config.withDefault(Schema.Config(name, Schema.PositiveBigInt), fallback)

/** An address. */
export const address = (name: string): Config.Config<Hex> => Schema.Config(name, Address)

/** Where a service listens. */
export interface Endpoint {
  readonly host: string
  readonly port: number
  readonly maxBodyBytes: number
}

/** Where a service listens: on loopback, unless it is told otherwise. */
export const endpoint = (service: "SERVER" | "WATCHER", port: number): Config.Config<Endpoint> =>
  Config.all({
    host: Config.withDefault(Config.nonEmptyString(`${service}_HOST`), "127.0.0.1"),
    port: count(`${service}_PORT`, port),
    maxBodyBytes: count("MAX_BODY_BYTES", 65_536, 1),
  })

/** The root chain. */
export const settings = prefixed(
  Config.all({
    endpoints: Config.array(Config.redacted(), "RPC_URL"),
    contract: address("CONTRACT"),
    fromBlock: count("FROM_BLOCK", 0),
    depositMargin: count("DEPOSIT_MARGIN", 10),
    pollInterval: time("POLL_INTERVAL", "8 seconds"),
    blockTime: time("ETHEREUM_BLOCK_TIME", "15 seconds"),
    timeout: time("ETHEREUM_TIMEOUT", "20 seconds"),
    stalledAfter: time("ETHEREUM_STALLED_AFTER", "5 minutes"),
  }),
)
