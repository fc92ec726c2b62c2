/** Runs the watcher, with its settings from the environment. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Supervision } from "chainwarden"
import { layer } from "./layer.js"

NodeRuntime.runMain(Supervision.launch(layer))
