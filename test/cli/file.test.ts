import { appendFileSync, mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { expect, it } from "@effect/vitest"
import * as MemoryStore from "chainwarden/MemoryStore"
import { Chunk, Effect, TestClock } from "effect"
import * as File from "../../src/cli/output/file.js"

const line = (number: number) => `{"id":"0x${number}","removed":false}\n`

/** A file with one line that reached the checkpoint, and two that a crash kept from it. */
const crashed = Effect.gen(function* () {
  const folder = mkdtempSync(join(tmpdir(), "chainwarden-file-"))
  yield* Effect.addFinalizer(() => Effect.sync(() => rmSync(folder, { recursive: true })))
  const path = join(folder, "out")
  const start = (stored: string | undefined) =>
    Effect.tap(File.open("name", path, true), (output) => output.attachment!.restore(stored))
  const output = yield* start(undefined)
  yield* output.write(Buffer.from(line(1)))
  const checkpoint = output.attachment!.current()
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
    const checkpoint = output.attachment!.current()
    appendFileSync(path, "a note")
    yield* output.write(Buffer.from(line(4)))
    const kept = `${line(1)}${line(2)}${line(3)}a note\n`
    expect(text()).toBe(kept + line(4))
    yield* (yield* File.open("name", path, true)).attachment!.restore(checkpoint)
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
