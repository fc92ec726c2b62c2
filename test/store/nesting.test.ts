import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { type Control, controlOf } from "../../src/internal/store/sql/nesting.js"
import { scenario } from "../backends/support.js"
import { type Database, onPostgres, onSqlite } from "./databases.js"

const both: Record<Control, ReadonlyArray<string>> = {
  begin: ["begin", " BEGIN;", "Begin Immediate Transaction", "start\ntransaction", "/* a; */ -- b\n;begin/**/work"],
  commit: ["commit", "END", "\ufeffend transaction ;;", "COMMIT -- done", "commit and no chain"],
  rollback: ["rollback", "ABORT", "ROLLBACK WORK"],
  other: [
    "begin; insert into t values (1); commit",
    "INSERT INTO t VALUES ('it''s'); COMMIT",
    "select '\\'; end",
    "BEGIN ISOLATION LEVEL SERIALIZABLE",
    "start transaction read only",
    "commit and chain",
    "rollback transaction named",
    "PREPARE TRANSACTION 'a'",
    "commit prepared 'a'",
    "release chainwarden_1",
    'ROLLBACK TO SAVEPOINT "chainwarden_1"',
    'release U&"\\0063hainwarden_1"',
    "savepoint Chainwarden_2",
  ],
  none: [
    "",
    "insert into t values ('; commit');",
    'select 1 as "; end" -- ; end',
    "select case when a then 1 end; /* ; commit */",
    "savepoint a; rollback to a; release savepoint a",
    "prepare q as select 1",
  ],
}

it.each(["sqlite", "postgres"] as const)("reads transaction control in %s", (name) => {
  for (const [control, texts] of Object.entries(both)) {
    for (const text of texts) expect([text, controlOf(name, text)]).toEqual([text, control])
  }
  expect(controlOf(name, `insert into t values ${"('a;b', E'\\n'),".repeat(50_000)} (1, 2); commit`)).toBe("other")
})

it.each([
  ["sqlite", "create trigger a after insert on t begin delete from u; end;", "none"],
  ["sqlite", "/* /* */ commit", "commit"],
  ["sqlite", "select [;end], `;end`", "none"],
  ["sqlite", "release [chainwarden_1]", "other"],
  ["postgres", "/* /* */ ; select */ commit", "commit"],
  ["postgres", "-- a\rcommit", "commit"],
  ["postgres", "do $a$ begin perform $$;$$; end $a$", "none"],
  ["postgres", "select a$b$, $1; commit; select $b$", "other"],
  ["postgres", "select e'\\'; commit'", "none"],
  ["postgres", "create function f() returns int begin atomic select 1; end", "none"],
  ["postgres", "create function f() returns int begin atomic select 1; end; end", "other"],
  ["postgres", "create procedure f() begin atomic end; end", "other"],
  ["postgres", "create trigger a after insert on t execute function f(); end", "other"],
] as const)("in %s, reads %j as %s", (name, text, control) => {
  expect(controlOf(name, text)).toBe(control)
})

const suite: Parameters<typeof onSqlite>[0] = (database) => {
  scenario(
    "a handler's COMMIT keeps nothing without the checkpoint, and its ROLLBACK undoes only its own",
    function* () {
      const { sql, insert, listen, rows }: Database = yield* database
      const faults = [Effect.fail("once")]
      yield* listen((n) =>
        Effect.all([
          ...[sql`begin`, insert(n), sql`commit`.unprepared],
          ...[sql`BEGIN`.raw, Effect.flip(sql`SELECT * FROM absent`), sql`ROLLBACK`.values],
          ...[sql`BEGIN`, insert(-n), sql`ROLLBACK`],
          (n === 3 && faults.pop()) || Effect.void,
        ]),
      )
      expect(yield* rows).toEqual([1, 2, 3, 4, 5])
    },
  )

  scenario("what no savepoint can stand for is refused before it runs", function* () {
    const { sql, insert, transaction, rows }: Database = yield* database
    const texts = ["COMMIT", "ROLLBACK", "RELEASE chainwarden_1", "INSERT INTO paid (n) VALUES (2); COMMIT"]
    const refused = Effect.forEach(texts, (text) => Effect.flip(sql.unsafe(text)))
    const [, errors] = yield* transaction(transaction(Effect.zip(insert(1), sql.withTransaction(refused))))
    for (const error of errors) expect(error.message).toContain("was not sent")
    expect(yield* rows).toEqual([1])
  })

  scenario("a second BEGIN is refused, and one that is left open fails", function* () {
    const { sql, insert, transaction, rows }: Database = yield* database
    expect((yield* Effect.flip(transaction(Effect.all([sql`BEGIN`, sql`BEGIN`])))).message).toContain("still open")
    expect(yield* Effect.flip(transaction(Effect.all([sql`BEGIN`, insert(1)])))).toMatchObject({ reason: "rejected" })
    expect(yield* rows).toEqual([])
  })

  scenario("the user's savepoints and the store's writes nest in a BEGIN", function* () {
    const { sql, store, insert, transaction, rows }: Database = yield* database
    const write = (name: string) => store.commit({ name, version: 0, value: "" })
    const undone = [sql`SAVEPOINT mine`, insert(2), write("undone"), sql`ROLLBACK TO mine`]
    yield* transaction(Effect.all([sql`BEGIN`, insert(1), ...undone, write("kept"), sql`COMMIT`]))
    expect([yield* rows, yield* store.list("")]).toMatchObject([[1], [{ name: "kept" }]])
  })
}

onSqlite(suite)
onPostgres(suite)
