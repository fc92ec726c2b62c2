import { execFile } from "node:child_process"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { inspect, promisify } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { describeSocketError } from "../../src/internal/rpc/transport/socket.js"
import { certificate } from "./certificate.js"
import { eventually, ScriptedNode, serve, start } from "./support.js"

const KEY = "PathKey0123456789"

it.scopedLive("https and wss work with a trusted certificate, unless it has expired or names another host", () =>
  Effect.gen(function* () {
    const folder = yield* Effect.acquireRelease(
      Effect.sync(() => mkdtempSync(join(tmpdir(), "chainwarden-tls-"))),
      (folder) => Effect.sync(() => rmSync(folder, { recursive: true })),
    )
    const certificates = [certificate(), certificate({ days: -1 }), certificate({ address: "127.0.0.2" })]
    const trusted = join(folder, "trusted.pem")
    writeFileSync(trusted, certificates.map(({ cert }) => cert).join(""))
    const servers = yield* Effect.forEach(certificates, (tls) => serve(new ScriptedNode(), tls))
    const urls = servers.flatMap(({ host }) => [`https://${host}/${KEY}`, `wss://${host}/${KEY}`])
    const program = fileURLToPath(new URL("trusting.ts", import.meta.url))
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: trusted }
    const { stdout } = yield* Effect.promise((signal) =>
      promisify(execFile)(process.execPath, ["--import", "tsx", program, ...urls], { env, signal }),
    )
    const twice = (outcome: unknown) => [outcome, outcome]
    expect(JSON.parse(stdout)).toEqual([
      ...twice(["echo", "eth_sendTransaction"]),
      ...twice(expect.stringContaining("certificate has expired. Renew it")),
      ...twice(expect.stringContaining("certificate is for another host")),
    ])
    expect(servers.map(({ requests }) => [...new Set(requests.map(({ url }) => url))])).toEqual([[`/${KEY}`], [], []])
  }),
)

describe.each(["https", "wss"])("%s", (scheme) => {
  it.scopedLive.each([
    { to: "an untrusted certificate", tls: certificate(), says: /certificate is not trusted.*NODE_EXTRA_CA_CERTS/ },
    { to: "a plain port", tls: undefined, says: /does not speak TLS\. Start the URL with http:\/\/ or ws:\/\// },
    {
      to: "a server with no cipher in common",
      tls: { ...certificate(), maxVersion: "TLSv1.2", ciphers: "AES128-SHA" } as const,
      says: /TLS failed \(.*handshake failure\)\. Check/,
    },
  ])("to $to says what is wrong and what to do, and sends and shows no key", ({ tls, says }) =>
    Effect.gen(function* () {
      const { host, requests } = yield* serve(new ScriptedNode(), tls)
      const rpc = yield* start({ endpoints: [`${scheme}://${host}/${KEY}`], retryFor: 0 })
      yield* eventually(() => rpc.logs.length > 0)
      const error = yield* Effect.flip(rpc.request("echo"))
      expect(error.message).toMatch(says)
      expect(rpc.logs[0]).toMatch(says)
      expect(inspect([error, rpc.logs, rpc.events, rpc.status()], { depth: 9 })).not.toMatch(/PathKey|SSL routines/)
      expect(requests).toEqual([])
    }),
  )
})

it.each(["ENOTFOUND", "EAI_AGAIN"])("a look-up that fails with %s does not quote a host that holds a key", (code) => {
  const said = describeSocketError(Object.assign(new Error(`getaddrinfo ${code} ${KEY}.example`), { code }))
  expect(said).toContain(code)
  expect(said).not.toContain(KEY)
})
