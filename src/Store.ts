/**
 * Where checkpoints, journals and jobs are kept. Provide `MemoryStore`, `SqliteStore`, `PgStore`, `RedisStore` or
 * `SqlStore`, or implement `Service` and check it with `chainwarden/StoreConformance`.
 */
export type {
  Counts,
  DeadPage,
  Enqueue,
  Exchange,
  Exchanged,
  Hold,
  Job,
  JobChange,
  JobState,
  Jobs,
  Notice,
  Progress,
  Retract,
  Settlement,
} from "./internal/store/job.js"
export type { Commit, Entry, Named, Service, Transaction, Versioned } from "./internal/store/service.js"
export { ConflictError, Store, StoreError } from "./internal/store/service.js"
