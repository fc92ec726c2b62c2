/** Uses each URL on its command line, and prints what came of it. Node reads NODE_EXTRA_CA_CERTS only as it starts. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as RpcPool from "../../src/RpcPool.js"
import * as Supervision from "../../src/Supervision.js"

const use = (url: string) =>
  // Over HTTP these take different paths: a socket that is kept alive, and one of its own.
  Effect.forEach(["echo", "eth_sendTransaction"], (method) =>
    RpcPool.request(method, [method], { endpoint: "n" }),
  ).pipe(
    Effect.provide(Layer.provide(RpcPool.layer({ endpoints: [{ url, name: "n" }] }), Supervision.layer())),
    Effect.catchAll((error) => Effect.succeed(error.message)),
    Logger.withMinimumLogLevel(LogLevel.None),
  )

process.stdout.write(JSON.stringify(await Effect.runPromise(Effect.forEach(process.argv.slice(2), use))))
