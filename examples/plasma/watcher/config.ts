/** The watcher's own settings. None is a key. */
import * as Config from "effect/Config"
import { count, endpoint, prefixed, time } from "../shared/config.js"

/** The watcher's settings. */
export const settings = prefixed(
  Config.all({
    endpoint: endpoint("WATCHER", 7434),
    database: Config.withDefault(Config.string("WATCHER_DB"), "plasma-watcher.db"),
    serverUrl: Config.withDefault(Config.map(Config.url("SERVER_URL"), String), "http://127.0.0.1:9656"),
    serverTimeout: time("SERVER_TIMEOUT", "1 minute"),
    exitMargin: count("EXIT_MARGIN", 12),
    slaMargin: count("SLA_MARGIN", 5520),
    forceSlaMargin: Config.withDefault(Config.boolean("FORCE_SLA_MARGIN"), false),
    reorgMargin: count("REORG_MARGIN", 200),
    maxRange: count("MAX_RANGE", 1000, 1),
    maxUnapplied: count("MAX_UNAPPLIED_BLOCKS", 50, 1),
    downloads: count("PARALLEL_DOWNLOADS", 8, 1),
    withholdingAfter: time("WITHHOLDING_AFTER", "15 hours"),
  }),
)
