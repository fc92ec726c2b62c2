/** The job half of a store's interface. Times are milliseconds, and a store reads the present from Clock. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "./error.js"

/** Adds a job, unless its key is taken. A source that finds the key taken is kept as an extra source, with its payload. */
export interface Enqueue {
  readonly _tag: "Enqueue"
  readonly queue: string
  readonly key: string
  readonly payload: string
  /** The id of the event that asks for the job. Without one, no retraction removes the job. */
  readonly source?: string | undefined
  /** Jobs of one group are handed out one at a time, in the order they were added. */
  readonly group?: string | undefined
  /** How many milliseconds a new job waits before it is due. */
  readonly delay?: number | undefined
  /** Makes a new job a dead letter at once, with this error. */
  readonly dead?: string | undefined
}

/** Withdraws a source from the jobs of a queue. A job's oldest extra source takes over; without one, it is orphaned. */
export interface Retract {
  readonly _tag: "Retract"
  readonly queue: string
  readonly source: string
  /** How many milliseconds an orphaned job whose handler has finished waits before it is handed out again. */
  readonly delay?: number | undefined
}

/** A change to a queue, as plain data that can be committed with a checkpoint. */
export type JobChange = Enqueue | Retract

/** Where a job stands. `"waiting"` includes jobs that are delayed, or held behind their group. */
export type JobState = "waiting" | "running" | "done" | "dead"

/** What workers record about a job. */
export interface Progress {
  /** How many attempts failed. */
  readonly failures: number
  /** When the first of them failed, in milliseconds since the epoch, or 0. */
  readonly failedAt: number
  readonly error: string | null
  /** Not null once the handler has finished. It is then the worker's own text, and a retraction keeps the job. */
  readonly applied: string | null
}

/** A stored job. */
export interface Job extends Progress {
  readonly key: string
  readonly payload: string
  /** The source whose payload this is: "" when the job was added without one, and null when it is orphaned. */
  readonly source: string | null
  readonly group: string | null
  readonly state: JobState
  /**
   * In milliseconds since the epoch. Waiting: when it may start. Running: when its lease ends. Done: when it is
   * forgotten. Dead: when it died.
   */
  readonly due: number
  /** When it was first due, after being added, revised or retried, in milliseconds since the epoch. */
  readonly since: number
  /** Starts at 0, and counts the changes of `source`. */
  readonly revision: number
  /** How many leases in a row ended without a settlement. */
  readonly lapses: number
}

/** A worker's hold on a running job. It lasts, even past its time, until the job is settled or claimed again. */
export interface Hold {
  readonly key: string
  readonly lease: string
}

/**
 * Ends a hold. If the job was revised since it was claimed, only `applied` is recorded, and the job is due at once in
 * its old place, so that a worker decides again.
 */
export interface Settlement extends Hold, Progress {
  readonly revision: number
  /** The group of the job as it was claimed. */
  readonly group: string | null
  /** `"gone"` deletes the job. */
  readonly state: "waiting" | "done" | "dead" | "gone"
  /** The job's new `due`, in milliseconds since the epoch. It can be as high as `Number.MAX_SAFE_INTEGER`. */
  readonly due: number
}

/** One round trip of a process's workers: settle, then renew, then claim. */
export interface Exchange {
  readonly queue: string
  readonly settle: ReadonlyArray<Settlement>
  readonly renew: ReadonlyArray<Hold>
  /** The most jobs to claim: first those whose lease has ended, then waiting ones by `due` and order of arrival. */
  readonly claim: number
  /** The token of the claimed jobs' lease, which is never used again. */
  readonly lease: string
  /** How many milliseconds from now the claimed and the renewed leases last. */
  readonly leaseFor: number
}

/** What an exchange did. */
export interface Exchanged {
  /** The keys of the settlements that were refused, since their holds were lost. */
  readonly refused: ReadonlyArray<string>
  /** The holds that were renewed. The others are lost. */
  readonly renewed: ReadonlyArray<{ readonly key: string; readonly orphaned: boolean }>
  readonly claimed: ReadonlyArray<Job>
  /** When fewer jobs were claimed than asked for: the earliest `due` of the jobs that run or head their group. */
  readonly nextDue: number | undefined
}

/** How many jobs of a queue are in each state. */
export type Counts = { readonly [State in JobState]: number }

/** A page of dead letters, in the order of their arrival. */
export interface DeadPage {
  readonly jobs: ReadonlyArray<Job>
  /** The `after` of the next page, if there is one. */
  readonly next: string | undefined
}

/** Why workers should look at a queue: jobs may be due, or running ones may have been orphaned as well. */
export type Notice = "work" | "retraction"

/** Queues of jobs. Each operation is all or nothing. */
export interface Jobs {
  /** Applies changes in order, as `commit` does. */
  readonly apply: (changes: ReadonlyArray<JobChange>) => Effect.Effect<void, StoreError>
  /** Its cost must not depend on how many jobs are waiting, delayed or held behind a group. */
  readonly exchange: (request: Exchange) => Effect.Effect<Exchanged, StoreError>
  /** The job that has a key, even if it is done and its time is up. */
  readonly get: (queue: string, key: string) => Effect.Effect<Job | undefined, StoreError>
  /** All 0 for a queue that holds no jobs. */
  readonly counts: (queue: string) => Effect.Effect<Counts, StoreError>
  /** The names of the queues that hold jobs, sorted. */
  readonly queues: Effect.Effect<ReadonlyArray<string>, StoreError>
  /** Up to `limit` dead letters, from the first or from a page's `next`. */
  readonly dead: (
    queue: string,
    page: { readonly limit: number; readonly after?: string | undefined },
  ) => Effect.Effect<DeadPage, StoreError>
  /** Makes the dead letters among `keys` due now, at the end of their groups, in that order. Returns how many. */
  readonly retry: (queue: string, keys: ReadonlyArray<string>) => Effect.Effect<number, StoreError>
  /** Deletes the dead letters among `keys`. Returns how many. */
  readonly purge: (queue: string, keys: ReadonlyArray<string>) => Effect.Effect<number, StoreError>
  /** Deletes up to `limit` done jobs whose time is up, with their extra sources. Returns how many. */
  readonly prune: (queue: string, limit: number) => Effect.Effect<number, StoreError>
  /**
   * Calls `listener` after changes or retries in the queue have been committed: always for those made through this
   * service, and where the backend can tell, for those of other processes.
   */
  readonly watch: (queue: string, listener: (notice: Notice) => void) => Effect.Effect<void, never, Scope.Scope>
}
