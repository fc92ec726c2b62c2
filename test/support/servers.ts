import { describe } from "@effect/vitest"
import { findPostgres } from "./postgres.js"
import { hasRedis } from "./redis.js"

const servers = {
  postgres: { isInstalled: () => findPostgres() !== undefined, aptPackage: "postgresql" },
  redis: { isInstalled: hasRedis, aptPackage: "redis-server" },
}

type Server = keyof typeof servers

/**
 * A suite that starts real servers. If one is not installed, the suite is left out with a line that says so, or
 * fails if CHAINWARDEN_REQUIRE_SERVERS=1.
 */
export const describeWith = (needs: Server | ReadonlyArray<Server>, name: string, suite: () => void): void => {
  const missing = [needs].flat().filter((server) => !servers[server].isInstalled())
  if (missing.length === 0) return void describe(name, suite)
  const packages = missing.map((server) => servers[server].aptPackage).join(" ")
  const why = `"${name}" needs ${missing.join(" and ")}, which this machine lacks (apt-get install ${packages}).`
  describe(name, (test) =>
    test("has its servers", ({ skip }) => {
      if (process.env.CHAINWARDEN_REQUIRE_SERVERS === "1") throw new Error(why)
      process.stderr.write(`LEFT OUT: ${why}\n`)
      skip(why)
    }),
  )
}
