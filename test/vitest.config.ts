import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

const root = fileURLToPath(new URL("..", import.meta.url))

export default defineConfig({
  root,
  resolve: {
    alias: [
      { find: /^chainwarden$/, replacement: `${root}src/index.ts` },
      { find: /^chainwarden\/(.*)$/, replacement: `${root}src/$1.ts` },
    ],
  },
  test: {
    include: ["test/**/*.test.ts"],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Loading effect and viem once per worker, not once per file, saves minutes. The library has no global state.
    isolate: false,
    maxWorkers: 2,
    minWorkers: 1,
  },
})
