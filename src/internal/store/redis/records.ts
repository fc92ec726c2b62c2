/** Records and their entries in Redis. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { ConflictError, type Service, type Versioned } from "../service.js"
import { fromColumn, wholePrefix } from "../text.js"
import { batchOf } from "./jobs.js"
import * as Scripts from "./scripts.js"
import type { Session } from "./session.js"

const versioned = (record: string): Versioned => {
  const colon = record.indexOf(":")
  return { version: Number(record.slice(0, colon)), value: fromColumn(record.slice(colon + 1)) }
}

/** The record half of a store. */
export const make = (session: Session): Omit<Service, "jobs" | "transaction"> => {
  const { run, layout } = session
  return {
    read: (name) =>
      run<string | null>(Scripts.read, [], { name }).pipe(
        Effect.map((record) => Option.map(Option.fromNullable(record), versioned)),
      ),
    entries: (name) =>
      run<ReadonlyArray<string>>(Scripts.entries, [layout.entries(name)]).pipe(
        Effect.map((flat) =>
          flat
            .flatMap((key, at) =>
              at % 2 === 0 ? [{ key: fromColumn(key), value: fromColumn(flat[at + 1] ?? "") }] : [],
            )
            .sort((a, b) => (a.key < b.key ? -1 : 1)),
        ),
      ),
    entry: (name, key) =>
      run<string | null>(Scripts.entry, [layout.entries(name)], { key }).pipe(
        Effect.map((value) => Option.map(Option.fromNullable(value), fromColumn)),
      ),
    commit: ({ name, version, value, put = [], remove = [], jobs = [] }) => {
      const batch = batchOf(session, jobs)
      return run(Scripts.commit, [layout.entries(name), ...batch.keys], (now) => ({
        ...batch.input(now),
        name,
        version: String(version),
        record: `${version + 1}:${value}`,
        remove,
        put: put.flatMap((entry) => [entry.key, entry.value]),
      })).pipe(
        Effect.flatMap((written) =>
          Number(written) === 1 ? batch.announce : new ConflictError({ record: name, expected: version }),
        ),
      )
    },
    list: (prefix) =>
      run<ReadonlyArray<readonly [string, string]>>(Scripts.list, [], { prefix: wholePrefix(prefix) }).pipe(
        Effect.map((found) =>
          found
            .map(([name, record]) => ({ name: fromColumn(name), ...versioned(record) }))
            .filter(({ name }) => name.startsWith(prefix))
            .sort((a, b) => (a.name < b.name ? -1 : 1)),
        ),
      ),
    delete: (name) => Effect.asVoid(run(Scripts.remove, [layout.entries(name)], { name })),
  }
}
