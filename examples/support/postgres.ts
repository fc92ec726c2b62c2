/** A throwaway Postgres on loopback, for as long as a scope lasts. Waits use the real clock, whatever Clock says. */
import { type ChildProcess, execFile, execFileSync, spawn } from "node:child_process"
import { randomBytes, randomInt } from "node:crypto"
import { once } from "node:events"
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs"
import { createServer } from "node:net"
import { tmpdir } from "node:os"
import { delimiter, join } from "node:path"
import { promisify } from "node:util"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"

/** Postgres is missing, did not start, or refused a statement. */
export class PostgresError extends Data.TaggedError("PostgresError")<{ readonly message: string }> {}

/** How to start Postgres. */
export interface PostgresOptions {
  /** Server settings, such as `{ fsync: "on" }`. By default nothing waits for the disk. */
  readonly settings?: Readonly<Record<string, string | number>> | undefined
}

/** A Postgres server. Its port and its data outlast a restart. */
export interface Postgres {
  readonly port: number
  /** The database "postgres", with a superuser's name and password. */
  readonly url: string
  /** Makes an empty database, and gives its URL. */
  readonly createDatabase: Effect.Effect<string, PostgresError>
  /** Shuts down as an operator would: open connections are ended. */
  readonly stop: Effect.Effect<void>
  /** Quits at once, so that the next start has to recover. */
  readonly crash: Effect.Effect<void>
  /** Starts again, and waits until connections are accepted. */
  readonly start: Effect.Effect<void, PostgresError>
  readonly restart: Effect.Effect<void, PostgresError>
}

const DEBIAN = "/usr/lib/postgresql"

/** The folder of the server's programs: Debian's newest, or one on PATH. */
export const findPostgres = (): string | undefined => {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => Number(b) - Number(a)) : []
  return [
    ...versions.map((version) => join(DEBIAN, version, "bin")),
    ...(process.env.PATH ?? "").split(delimiter),
  ].find((folder) => ["initdb", "postgres", "createdb"].every((program) => existsSync(join(folder, program))))
}

/** A free port below those of outgoing connections, none of which can then take it while its server is down. */
export const freePort = async (): Promise<number> => {
  const port = randomInt(10_000, 22_000)
  const server = createServer().listen(port, "127.0.0.1")
  try {
    await once(server, "listening")
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EADDRINUSE") return freePort()
    throw error
  }
  await once(server.close(), "close")
  return port
}

/** Postgres refuses to run as root. */
const unprivileged = (): { readonly uid: number; readonly gid: number } | undefined => {
  const id = (flag: string) => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }))
  return process.getuid?.() === 0 ? { uid: id("-u"), gid: id("-g") } : undefined
}

const attempt = <A>(what: string, run: () => Promise<A>): Effect.Effect<A, PostgresError> =>
  Effect.uninterruptible(
    Effect.tryPromise({ try: run, catch: (error) => new PostgresError({ message: `${what} failed. ${error}` }) }),
  )

const accepting = (child: ChildProcess): Promise<void> =>
  new Promise((resolve, reject) => {
    let log = ""
    child.stderr?.on("data", (chunk) => {
      log = (log + chunk).slice(-4000)
      if (log.includes("ready to accept connections")) resolve()
    })
    child.once("error", reject)
    child.once("close", () => reject(new Error(log)))
  })

/** Starts Postgres in a new folder. When the scope closes, it is ended and the folder is removed. */
export const postgres = (options: PostgresOptions = {}): Effect.Effect<Postgres, PostgresError, Scope.Scope> =>
  Effect.gen(function* () {
    const bin = findPostgres()
    if (bin === undefined) {
      const message = "Postgres is not installed. Run: apt-get install postgresql, or put its initdb on PATH."
      return yield* new PostgresError({ message })
    }
    const folder = yield* Effect.acquireRelease(
      Effect.sync(() => mkdtempSync(join(tmpdir(), "chainwarden-postgres-"))),
      (path) => Effect.sync(() => rmSync(path, { recursive: true, force: true })),
    )
    const user = unprivileged()
    const password = randomBytes(12).toString("hex")
    const how = { ...user, cwd: folder, env: { PATH: process.env.PATH, LC_ALL: "C", PGPASSWORD: password } }
    const run = (program: string, ...args: ReadonlyArray<string>) =>
      attempt(program, () => promisify(execFile)(join(bin, program), args, how))

    writeFileSync(join(folder, "password"), password, { mode: 0o644 })
    if (user !== undefined) chownSync(folder, user.uid, user.gid)
    yield* run("initdb", "-D", "data", "-U", "postgres", "-A", "password", "--pwfile=password", "-E", "UTF8", "-N")

    const port = yield* attempt("Finding a port", freePort)
    const settings = { fsync: "off", ...options.settings, listen_addresses: "127.0.0.1", port }
    const args = ["-D", "data", "-k", "", ...Object.entries(settings).flatMap((pair) => ["-c", pair.join("=")])]
    let server: ChildProcess | undefined

    const start = attempt("Starting Postgres", async () => {
      if (server !== undefined) return
      const child = spawn(join(bin, "postgres"), args, { ...how, stdio: ["ignore", "ignore", "pipe"] })
      const quit = () => child.kill("SIGQUIT")
      server = child
      process.once("exit", quit)
      child.once("close", () => {
        process.off("exit", quit)
        server = undefined
      })
      await accepting(child)
    })
    const end = (signal: NodeJS.Signals) =>
      Effect.async<void>((resume) => {
        if (server === undefined) resume(Effect.void)
        else server.once("close", () => resume(Effect.void)).kill(signal)
      })
    yield* Effect.acquireRelease(start, () => end("SIGQUIT"))

    const urlOf = (database: string) => `postgres://postgres:${password}@127.0.0.1:${port}/${database}`
    let databases = 0
    return {
      port,
      url: urlOf("postgres"),
      createDatabase: Effect.suspend(() => {
        const name = `db${++databases}`
        return Effect.as(run("createdb", "-h", "127.0.0.1", "-p", `${port}`, "-U", "postgres", name), urlOf(name))
      }),
      stop: end("SIGINT"),
      crash: end("SIGQUIT"),
      start,
      restart: Effect.zipRight(end("SIGINT"), start),
    }
  })
