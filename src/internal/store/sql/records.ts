/** Records and their entries in SQL. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { ConflictError, type Service, type Versioned } from "../service.js"
import { afterPrefix, wholePrefix } from "../text.js"
import type { Changes } from "./jobs.js"
import { type Row, type Session, text } from "./session.js"

const versioned = (row: Row): Versioned => ({ version: Number(row.version), value: text(row.value) })

/** The record half of a store. */
export const make = (session: Session, applyChanges: Changes): Omit<Service, "jobs" | "transaction"> => {
  const { statement, bulk, atomic } = session
  const records = `${session.prefix}records`
  const entries = `${session.prefix}entries`
  const read = statement(`SELECT version, value FROM ${records} WHERE name = ?`)
  const list = statement(`SELECT * FROM ${records} WHERE substr(name, 1, length(CAST(? AS TEXT))) = ?`)
  const create = statement(`INSERT INTO ${records} VALUES (?, 1, ?) ON CONFLICT DO NOTHING RETURNING version`)
  const update = statement(
    `UPDATE ${records} SET version = version + 1, value = ? WHERE name = ? AND version = ? RETURNING version`,
  )
  const deleteRecord = statement(`DELETE FROM ${records} WHERE name = ?`)
  const readEntries = statement(`SELECT key, value FROM ${entries} WHERE name = ?`)
  const readRange = statement(`SELECT key, value FROM ${entries} WHERE name = ? AND key >= ? AND key < ?`)
  const readEntry = statement(`SELECT value FROM ${entries} WHERE name = ? AND key = ?`)
  const deleteEntries = statement(`DELETE FROM ${entries} WHERE name = ?`)
  const removeEntries = bulk(`DELETE FROM ${entries} WHERE name = ? AND key IN (%s)`, "?")
  const putEntries = bulk(
    `INSERT INTO ${entries} VALUES %s ON CONFLICT (name, key) DO UPDATE SET value = excluded.value`,
    "(?, ?, ?)",
  )

  return {
    read: (name) => Effect.map(read(name), ([row]) => Option.map(Option.fromNullable(row), versioned)),
    entries: (name, prefix = "") => {
      const end = afterPrefix(prefix)
      return Effect.map(end === undefined ? readEntries(name) : readRange(name, wholePrefix(prefix), end), (rows) =>
        rows
          .map((row) => ({ key: text(row.key), value: text(row.value) }))
          .filter(({ key }) => key.startsWith(prefix))
          .sort((a, b) => (a.key < b.key ? -1 : 1)),
      )
    },
    entry: (name, key) =>
      Effect.map(readEntry(name, key), ([row]) => Option.map(Option.fromNullable(row?.value), text)),
    commit: ({ name, version, value, put = [], remove = [], jobs = [], durable }) =>
      (durable ? session.durably : atomic)(
        Effect.gen(function* () {
          const written = yield* version === 0 ? create(name, value) : update(value, name, version)
          if (written.length === 0) return yield* new ConflictError({ record: name, expected: version })
          const removed = remove.map((key) => [key])
          yield* removeEntries(removed, [name])
          yield* putEntries([...new Map(put.map((entry) => [entry.key, [name, entry.key, entry.value]])).values()])
          if (jobs.length > 0) yield* applyChanges(jobs)
        }),
      ),
    list: (prefix) => {
      const whole = wholePrefix(prefix)
      return Effect.map(list(whole, whole), (rows) =>
        rows
          .map((row) => ({ name: text(row.name), ...versioned(row) }))
          .filter(({ name }) => name.startsWith(prefix))
          .sort((a, b) => (a.name < b.name ? -1 : 1)),
      )
    },
    delete: (name) => Effect.asVoid(atomic(Effect.zipRight(deleteRecord(name), deleteEntries(name)))),
  }
}
