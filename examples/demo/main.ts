/**
 * `npm start` runs app.ts on a local chain, does its worst to it, and checks the books.
 * `npm start -- --watch` goes on doing so, and serves the status page on the port in PORT, or else 9464.
 */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Supervision } from "chainwarden"
import * as StatusServer from "chainwarden/StatusServer"
import { Config, Console, Effect, Layer, Logger, LogLevel } from "effect"
import { App } from "./app.js"
import { Books } from "./books.js"
import { Network } from "./network.js"
import { heading } from "./screen.js"
import { audit, calm, crash, forever, outage, reorg } from "./story.js"

const once = Effect.all([calm, outage, crash("The accounts database is read-only."), reorg, audit]).pipe(
  Effect.andThen(Console.log("To see it on the status page: npm start -- --watch")),
)

const Page = StatusServer.layerConfig({
  port: Config.integer("PORT").pipe(Config.withDefault(StatusServer.defaults.port)),
  pollInterval: Config.succeed("1 second" as const),
})

const watch = StatusServer.StatusServer.pipe(
  Effect.andThen(({ url }) => heading(`The status page is at ${url} (Ctrl-C ends the demo)`)),
  Effect.andThen(forever),
  Effect.provide(Page),
)

const story = Effect.if(process.argv.includes("--watch"), { onTrue: () => watch, onFalse: () => once })

const Demo = App.pipe(Layer.provideMerge(Layer.mergeAll(Network.Default, Books.Default, Supervision.layer())))

Console.log("Starting a local chain (anvil) and deploying a token…").pipe(
  Effect.andThen(Effect.provide(Effect.raceFirst(story, Supervision.join), Demo)),
  // The story shows each fault in the tree, so the warnings about them are left out.
  Logger.withMinimumLogLevel(LogLevel.Error),
  NodeRuntime.runMain,
)
