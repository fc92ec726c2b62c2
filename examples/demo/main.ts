/** `npm start`: runs app.ts on a local chain, does its worst to it, and checks the books. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Supervision } from "chainwarden"
import { Console, Effect, Layer, Logger, LogLevel } from "effect"
import { App } from "./app.js"
import { Books } from "./books.js"
import { Network } from "./network.js"
import { audit, calm, crash, outage, reorg } from "./story.js"

const story = Effect.all([calm, outage, crash("The accounts database is read-only."), reorg, audit])

const Demo = App.pipe(Layer.provideMerge(Layer.mergeAll(Network.Default, Books.Default, Supervision.layer())))

Console.log("Starting a local chain (anvil) and deploying a token…").pipe(
  Effect.andThen(Effect.provide(Effect.raceFirst(story, Supervision.join), Demo)),
  // The story shows each fault in the tree, so the warnings about them are left out.
  Logger.withMinimumLogLevel(LogLevel.Error),
  NodeRuntime.runMain,
)
