/** The server's own settings. */
import * as Config from "effect/Config"
import * as ConfigError from "effect/ConfigError"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import { type Hex, parseGwei } from "viem"
import { privateKeyToAccount } from "viem/accounts"
import { address, amount, count, endpoint, prefixed, time } from "../shared/config.js"

/** The failure leaves out the cause, since that would quote the key. */
const authority = Config.mapOrFail(Config.redacted("AUTHORITY_KEY"), (key) =>
  Either.try({
    try: () => privateKeyToAccount(Redacted.value(key).trim() as Hex),
    catch: () => ConfigError.InvalidData(["AUTHORITY_KEY"], "Expected a private key: 0x and 64 hex digits"),
  }),
)

const feeClaimer = Config.validate(address("FEE_CLAIMER"), {
  message: "Expected an address other than zero",
  validation: (claimer) => BigInt(claimer) !== 0n,
})

/** The server's settings. */
export const settings = prefixed(
  Config.all({
    endpoint: endpoint("SERVER", 9656),
    database: Config.withDefault(Config.string("SERVER_DB"), "plasma-server.db"),
    authority,
    feeClaimer,
    ignoreFees: Config.withDefault(Config.boolean("IGNORE_FEES"), false),
    feeFile: Config.withDefault(Config.string("FEE_FILE"), "fees.json"),
    feeInterval: time("FEE_INTERVAL", "10 seconds"),
    feeGrace: time("FEE_GRACE", "30 seconds"),
    commitDelay: time("COMMIT_DELAY", "2 millis"),
    maxPending: count("MAX_PENDING", 4096, 1),
    queueInterval: time("QUEUE_INTERVAL", "6 seconds"),
    queue: Config.all({
      enqueueGap: count("ENQUEUE_GAP", 1, 1),
      finalityMargin: count("SUBMISSION_MARGIN", 20, 1),
      initialGasPrice: amount("GAS_PRICE", parseGwei("20")),
      maxGasPrice: amount("MAX_GAS_PRICE", parseGwei("20")),
      raiseAfter: count("GAS_RAISE_AFTER", 2, 1),
      stallAfter: count("SUBMISSION_STALLED_AFTER", 4, 1),
    }),
    gasPerSubmission: amount("GAS_PER_SUBMISSION", 100_000n),
    reserveDays: count("RESERVE_DAYS", 7, 1),
  }),
)
