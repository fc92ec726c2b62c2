import { execFile } from "node:child_process"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { expect, it } from "@effect/vitest"

it("the compiler infers function names, arguments and results from a constant ABI", async ({ signal }) => {
  const script = fileURLToPath(new URL("diagnose.mjs", import.meta.url))
  const { stdout } = await promisify(execFile)(process.execPath, [script], { signal })
  expect(JSON.parse(stdout)).toEqual([])
}, 240_000)
