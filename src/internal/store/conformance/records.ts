/** Checks of records, commits and transactions. */
import assert from "node:assert/strict"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { awkward, type Check, enqueue, gives, queue } from "./kit.js"

const entry = (key: string, value = key) => ({ key, value })

/** The checks, by name. */
export const checks: Record<string, Check> = {
  "a record that was never written is absent": Effect.fnUntraced(function* ({ store }) {
    yield* gives(store.read("a"), Option.none())
    yield* gives(store.entries("a"), [])
    yield* gives(store.entry("a", "k"), Option.none())
    yield* gives(store.list(""), [])
    yield* store.delete("a")
  }),

  "a commit counts the version up, and removes before it puts": Effect.fnUntraced(function* ({ store }) {
    yield* store.commit({ name: "a", version: 0, value: "1", put: [entry("z"), entry("y"), entry("x")] })
    const put = [entry("y", "first"), entry("y", "second")]
    yield* store.commit({ name: "a", version: 1, value: "2", put, remove: ["y", "z", "unknown"] })
    yield* gives(store.read("a"), Option.some({ version: 2, value: "2" }))
    yield* gives(store.entries("a"), [entry("x"), entry("y", "second")])
    yield* gives(store.entry("a", "z"), Option.none())
  }),

  "a commit at the wrong version is a conflict and writes nothing": Effect.fnUntraced(function* ({ store, has }) {
    yield* store.commit({ name: "a", version: 0, value: "1", put: [entry("x")] })
    for (const [name, version] of [
      ["a", 0],
      ["a", 2],
      ["b", 1],
    ] as const) {
      const stale = { name, version, value: "2", put: [entry("y")], remove: ["x"], jobs: [enqueue("j")] }
      yield* gives(
        Effect.match(store.commit(stale), { onFailure: (error) => error._tag, onSuccess: () => "written" }),
        "ConflictError",
      )
    }
    yield* gives(store.list(""), [{ name: "a", version: 1, value: "1" }])
    yield* gives(store.entries("a"), [entry("x")])
    yield* has("j", undefined)
  }),

  "of writers that race, one wins": Effect.fnUntraced(function* ({ store }) {
    for (const version of [0, 1]) {
      const write = (value: string) =>
        Effect.isSuccess(store.commit({ name: "a", version, value, jobs: [enqueue(`${version}${value}`)] }))
      const won = yield* Effect.forEach([..."abcdefgh"], write, { concurrency: "unbounded" })
      assert.equal(won.filter(Boolean).length, 1)
    }
    assert.equal((yield* store.jobs.counts(queue)).waiting, 2)
  }),

  "a commit may be large": Effect.fnUntraced(function* ({ store }) {
    const keys = Array.from({ length: 35_001 }, (_, at) => `key-${at}`)
    const value = "v".repeat(2_000_000)
    const jobs = keys.slice(0, 9001).map((key) => enqueue(key))
    yield* store.commit({ name: "a", version: 0, value, put: keys.map((key) => entry(key)), jobs })
    assert.equal((yield* store.entries("a")).length, keys.length)
    assert.equal((yield* store.jobs.counts(queue)).waiting, jobs.length)
    yield* store.commit({ name: "a", version: 1, value, remove: keys.slice(1) })
    yield* gives(store.entries("a"), [entry("key-0")])
    yield* gives(store.read("a"), Option.some({ version: 2, value }))
  }),

  "any string is a name, a key and a value": Effect.fnUntraced(function* ({ store }) {
    const sorted = [...awkward].sort()
    for (const name of awkward) {
      yield* store.commit({ name, version: 0, value: name, put: awkward.map((key) => entry(key, name + key)) })
    }
    for (const name of awkward) {
      yield* gives(
        store.entries(name),
        sorted.map((key) => entry(key, name + key)),
      )
      yield* gives(store.entry("", name), Option.some(name))
    }
    for (const prefix of [...awkward, "\ud83d"]) {
      const names = sorted.filter((name) => name.startsWith(prefix))
      yield* gives(
        store.list(prefix),
        names.map((name) => ({ name, version: 1, value: name })),
      )
    }
  }),

  "a prefix gives the entries that start with it, or else all": Effect.fnUntraced(function* ({ store }) {
    const keys = [...new Set(awkward.flatMap((key) => [key, `k:${key}`, `k:${key}~`, `k;${key}`]))].sort()
    const all = keys.map((key) => entry(key))
    for (const name of ["a", "b"]) yield* store.commit({ name, version: 0, value: "", put: all })
    for (const prefix of [...keys, "\ud83d", "k:\ud83d", "absent"]) {
      const given = yield* store.entries("a", prefix)
      assert.deepEqual(given, given.length === all.length ? all : all.filter(({ key }) => key.startsWith(prefix)))
    }
  }),

  "a delete takes the record's entries and nothing else": Effect.fnUntraced(function* ({ store }) {
    for (const name of ["a", "ab"]) yield* store.commit({ name, version: 0, value: "", put: [entry("x")] })
    yield* store.delete("a")
    yield* store.commit({ name: "a", version: 0, value: "anew" })
    yield* gives(store.entries("a"), [])
    yield* gives(store.entries("ab"), [entry("x")])
  }),

  "transactions, if there are any, nest and roll back": Effect.fnUntraced(function* ({ store, has }) {
    const { transaction } = store
    if (transaction === undefined) return
    const write = (name: string) => store.commit({ name, version: 0, value: "", jobs: [enqueue(name)] })
    const failing = (name: string) => Effect.ignore(transaction(Effect.zipRight(write(name), Effect.fail("no"))))
    yield* failing("outer")
    yield* transaction(Effect.all([write("a"), failing("inner"), Effect.ignore(write("a")), write("b")]))
    yield* gives(
      Effect.map(store.list(""), (all) => all.map(({ name }) => name)),
      ["a", "b"],
    )
    yield* has("outer", undefined)
    yield* has("inner", undefined)
    yield* has("b", { state: "waiting" })
  }),

  "watchers hear of a change only once it is committed": Effect.fnUntraced(function* ({ store, apply }) {
    const heard: Array<string> = []
    const hears = (notice: string) =>
      Effect.sleep(5).pipe(
        Effect.repeat({ until: () => heard.includes(notice), times: 4000 }),
        Effect.map(() => assert(heard.splice(0).includes(notice))),
      )
    yield* store.jobs.watch(queue, (notice) => heard.push(notice))
    const { transaction } = store
    const silent = Effect.map(Effect.sleep(20), () => assert.deepEqual(heard, []))
    yield* apply(enqueue("other", { queue: "other" }))
    if (transaction) yield* Effect.ignore(transaction(Effect.zipRight(apply(enqueue("undone")), Effect.fail("no"))))
    yield* silent
    const commit = store.commit({ name: "a", version: 0, value: "", jobs: [enqueue("a")] })
    yield* transaction ? transaction(Effect.zipRight(transaction(commit), silent)) : commit
    yield* hears("work")
    yield* apply({ _tag: "Retract", queue, source: "e" }, enqueue("b"))
    yield* hears("retraction")
  }),
}
