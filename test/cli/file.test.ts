import { appendFileSync, mkdtempSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { describe, expect, it } from "@effect/vitest"
import * as MemoryStore from "chainwarden/MemoryStore"
import { Chunk, Effect, Logger, TestClock } from "effect"
import * as File from "../../src/cli/output/file.js"
import type { Output } from "../../src/cli/output/lines.js"
import { Store } from "../../src/internal/store/service.js"

const line = (number: number) => `{"id":"0x${number}","removed":false}\n`

/** A file with one line that reached the checkpoint, and two that a crash kept from it. */
const crashed = Effect.gen(function* () {
  const folder = mkdtempSync(join(tmpdir(), "chainwarden-file-"))
  yield* Effect.addFinalizer(() => Effect.sync(() => rmSync(folder, { recursive: true })))
  const path = join(folder, "out")
  const start = (stored: string | undefined) =>
    Effect.tap(File.open("name", path, true), (output) => output.state!.restore(stored))
  const output = yield* start(undefined)
  yield* output.write(Buffer.from(line(1)))
  const checkpoint = output.state!.current()
  yield* output.write(Buffer.from(line(2) + line(3)))
  /** Restarts, and calls `meanwhile` if the restart waits for the earlier process. */
  const restartAnd = (meanwhile: () => void) => {
    const waiting = Effect.repeat(
      Effect.zipRight(
        Effect.promise(() => setTimeout(5)),
        TestClock.sleeps(),
      ),
      { until: Chunk.isNonEmpty },
    )
    const clock = Effect.all([waiting, Effect.sync(meanwhile), TestClock.adjust("1 second"), Effect.never])
    return Effect.raceFirst(start(checkpoint), clock)
  }
  return { path, output, restartAnd, restart: restartAnd(() => {}), text: () => readFileSync(path, "utf8") }
})

const test = (
  name: string,
  body: (file: Effect.Effect.Success<typeof crashed>) => Effect.Effect<unknown, unknown, any>,
) =>
  it.scoped(name, () => Effect.provide(Effect.flatMap(crashed, body), [MemoryStore.layer, NodeFileSystem.layer]) as any)

for (const kept of [0, 4, line(2).length, line(2).length + 12, 2 * line(2).length]) {
  test(`a restart cuts the ${kept} bytes of an unfinished write`, ({ path, restart, text }) => {
    truncateSync(path, line(1).length + kept)
    return Effect.map(restart, () => expect(text()).toBe(line(1)))
  })
}

const changes: Record<string, (path: string) => void> = {
  "was added to after the crash": (path) => appendFileSync(path, "a note\n"),
  "was added to after a torn write": (path) => writeFileSync(path, `${line(1)}a note\n`),
  "got a note in the middle of a torn line": (path) => writeFileSync(path, `${line(1)}{"id":"0x2a note\n`),
  "was replaced": (path) => writeFileSync(path, line(7) + line(8)),
  "lost lines that the checkpoint covers": (path) => truncateSync(path, 3),
}
for (const [what, change] of Object.entries(changes)) {
  test(`a file that ${what} is refused and not cut`, ({ path, restart, text }) => {
    change(path)
    const before = text()
    return Effect.map(Effect.flip(restart), ({ message }) => {
      expect(message).toContain("Cannot write to")
      expect(text()).toBe(before)
    })
  })
}

test("what another program wrote between two writes is kept on a line of its own, also by a restart", ({
  path,
  output,
  text,
}) =>
  Effect.gen(function* () {
    const checkpoint = output.state!.current()
    appendFileSync(path, "a note")
    yield* output.write(Buffer.from(line(4)))
    const kept = `${line(1)}${line(2)}${line(3)}a note\n`
    expect(text()).toBe(kept + line(4))
    yield* (yield* File.open("name", path, true)).state!.restore(checkpoint)
    expect(text()).toBe(kept)
  }))

test("a process that was taken over writes no more", ({ output, restart, text }) =>
  Effect.map(Effect.zipRight(restart, Effect.flip(output.write(Buffer.from(line(4))))), ({ message }) => {
    expect(message).toContain("Another writer")
    expect(text()).toBe(line(1))
  }))

test("a write that lands just after the takeover is cut too", ({ path, restartAnd, text }) => {
  truncateSync(path, line(1).length)
  let landed = false
  const land = () => {
    appendFileSync(path, line(2) + line(3))
    landed = true
  }
  return Effect.map(restartAnd(land), () => expect([landed, text()]).toEqual([true, line(1)]))
})

const write = (output: Output, ...numbers: ReadonlyArray<number>) =>
  output.write(Buffer.from(numbers.map(line).join("")))
const problemOf = (effect: Effect.Effect<unknown, Error, any>) =>
  Effect.map(Effect.flip(effect), ({ message }) => message)
const started = (name: string, path: string, checkpoint?: string, durable = true) =>
  Effect.tap(File.open(name, path, durable), (output) => output.state?.restore(checkpoint) ?? Effect.void)

const damages: Record<string, (path: string) => void> = {
  deleted: rmSync,
  truncated: (path) => truncateSync(path, 5),
  overwritten: (path) => writeFileSync(path, line(7).repeat(9)),
  moved: (path) => {
    renameSync(path, `${path}.1`)
    writeFileSync(path, "")
  },
  replaced: (path) => {
    writeFileSync(`${path}.new`, readFileSync(path))
    renameSync(`${path}.new`, path)
  },
}
describe.each([true, false])("with a store: %s", (durable) => {
  for (const [damage, inflict] of Object.entries(damages)) {
    test(`a file that is ${damage} while in use fails the next write`, ({ path }) =>
      Effect.gen(function* () {
        const output = yield* started("live", `${path}-live`, undefined, durable)
        yield* write(output, 1, 2)
        inflict(`${path}-live`)
        expect(yield* problemOf(write(output, 3))).toContain(`it was ${damage} while in use`)
        expect(yield* Effect.isSuccess(output.verify!)).toBe(damage === "moved")
      }))
  }
})

/** A second output whose store lets another program act between the announcement of a write and the write. */
const raced = (path: string, meanwhile: () => void) =>
  Effect.gen(function* () {
    const store = yield* Store
    let act = () => {}
    const commit: typeof store.commit = (record) => Effect.tap(store.commit(record), () => act())
    const output = yield* Effect.provideService(started("raced", path), Store, { ...store, commit })
    yield* write(output, 1)
    act = meanwhile
    return output
  })

for (const [damage, inflict] of Object.entries(damages)) {
  test(`a write during which the file is ${damage} does not count`, ({ path }) =>
    Effect.gen(function* () {
      const output = yield* raced(`${path}-raced`, () => inflict(`${path}-raced`))
      expect(yield* problemOf(write(output, 2, 3))).toContain("while in use")
      expect(JSON.parse(output.state!.current()).length).toBe(line(1).length)
      if (damage === "moved") expect(readFileSync(`${path}-raced.1`, "utf8")).toBe(line(1))
    }))
}

test("a line that another program adds during a write is kept, and the checkpoint covers both", ({ path }) =>
  Effect.gen(function* () {
    const output = yield* raced(`${path}-raced`, () => appendFileSync(`${path}-raced`, "a note\n"))
    yield* write(output, 2)
    const all = `${line(1)}a note\n${line(2)}`
    expect(readFileSync(`${path}-raced`, "utf8")).toBe(all)
    expect(JSON.parse(output.state!.current()).length).toBe(all.length)
  }))

test("a write that runs into another program's unfinished line fails", ({ path }) =>
  Effect.gen(function* () {
    const output = yield* raced(`${path}-raced`, () => appendFileSync(`${path}-raced`, "a note"))
    expect(yield* problemOf(write(output, 2))).toContain("the middle of a line")
  }))

test("a file that was replaced by a longer one between two runs is refused", ({ path, output }) =>
  Effect.gen(function* () {
    const checkpoint = output.state!.current()
    writeFileSync(path, line(7).repeat(9))
    expect(yield* problemOf(started("name", path, checkpoint))).toContain("does not hold what the checkpoint says")
  }))

describe("a store that knows nothing of the file's events", () => {
  const silent = Effect.provide(Logger.remove(Logger.defaultLogger))

  for (const numbers of [
    [1, 2],
    [3, 4],
    [0, 1],
  ]) {
    test(`does not add ${numbers} again, however often it is started`, ({ path, text }) =>
      Effect.gen(function* () {
        let checkpoint: string | undefined
        for (const isCommitted of [false, true, true]) {
          const output = yield* started("new", path, checkpoint)
          expect(yield* problemOf(write(output, ...numbers))).toContain("already has the events")
          if (isCommitted) checkpoint = output.state!.current()
        }
        expect(text()).toBe(line(1) + line(2) + line(3))
      }).pipe(silent))
  }

  test("adds other events, and stops where they reach those in the file", ({ path, text }) =>
    Effect.gen(function* () {
      const output = yield* started("new", path)
      yield* write(output, 0)
      expect(text()).toBe([1, 2, 3, 0].map(line).join(""))
      const again = yield* started("new", path, output.state!.current())
      expect(yield* problemOf(write(again, 1))).toContain("already has the events")
    }).pipe(silent))

  test("is noticed as well when it is an old backup", ({ path, output }) =>
    Effect.gen(function* () {
      const backup = output.state!.current()
      appendFileSync(path, "a long note\n".repeat(100_000) + line(4))
      expect(yield* problemOf(write(yield* started("name", path, backup), 4))).toContain("already has the events")
    }).pipe(silent))
})

for (const earlier of [[], [line(4)]]) {
  test(`a batch that failed after a piece does not count, with ${earlier.length} whole ones before it`, (file) =>
    Effect.gen(function* () {
      const { path, output, text } = file
      output.state!.current()
      for (const batch of earlier) yield* output.write(Buffer.from(batch))
      const whole = text()
      yield* output.write(Buffer.from(line(5).repeat(200_000)), true)
      const checkpoint = output.state!.current()
      yield* (yield* File.open("name", path, true)).state!.restore(checkpoint)
      expect(text()).toBe(whole)
    }))
}
