/** A misspelt event, argument, filter key or option does not compile. Each group begins with the right spelling. */
import { CrossChecker, Listener, Replayer, Signal, Task } from "chainwarden"
import { Effect, Stream } from "effect"
import { abi, transfers, who } from "./support.js"

const { log } = Effect
const named = { name: "a", ...transfers }
const range = { ...transfers, fromBlock: 1, toBlock: 2 }
const tasks = [Task.make({ name: "t", handler: (_: unknown) => Effect.void })]

Listener.layer({ name: "a", abi, events: ["Transfer"], args: { to: who }, finalityMargin: 1 })
Listener.layer({ ...named, handler: ({ args }) => log(args.value) })
// @ts-expect-error an event
Listener.layer({ name: "a", abi, events: ["Transfr"] })
// @ts-expect-error an argument
Listener.layer({ ...named, handler: ({ args }) => log(args.valeu) })
// @ts-expect-error a filter key
Listener.layer({ ...named, args: { too: who } })
// @ts-expect-error an option
Listener.layer({ ...named, finalityMargn: 1 })
// @ts-expect-error a filter key beside a right one
Listener.layer({ ...named, args: { from: who, too: who } })
// @ts-expect-error a filter key that is not indexed
Listener.layer({ ...named, args: { value: 1n } })
// @ts-expect-error an option's value
Listener.layer({ ...named, onError: "retyr" })
// @ts-expect-error an option within an option
Listener.layer({ ...named, crosscheck: { delayBlock: 1 } })
// @ts-expect-error an argument of only one of the events
Listener.layer({ name: "a", abi, handler: ({ args }) => log(args.value) })
// @ts-expect-error an event in a comparison
Listener.layer({ name: "a", abi, handler: ({ eventName }) => log(eventName === "Pause") })

Listener.stream({ abi, events: ["Transfer"], args: { to: who }, finalityMargin: 1 })
Stream.map(Listener.stream({ ...transfers }), ({ args }) => args.value)
// @ts-expect-error an event
Listener.stream({ abi, events: ["Transfr"] })
// @ts-expect-error an argument
Stream.map(Listener.stream({ ...transfers }), ({ args }) => args.valeu)
// @ts-expect-error a filter key
Listener.stream({ ...transfers, args: { too: who } })
// @ts-expect-error an option
Listener.stream({ ...transfers, finalityMargn: 1 })

Replayer.run({ abi, events: ["Transfer"], args: { to: who }, chunkSize: 1 })
Replayer.run({ ...transfers, handler: ({ args }) => log(args.value) })
// @ts-expect-error an event
Replayer.run({ abi, events: ["Transfr"] })
// @ts-expect-error an argument
Replayer.run({ ...transfers, handler: ({ args }) => log(args.valeu) })
// @ts-expect-error a filter key
Replayer.run({ ...transfers, args: { too: who } })
// @ts-expect-error an option
Replayer.run({ ...transfers, chunkSise: 1 })

Replayer.layer({ abi, events: ["Transfer"], args: { to: who }, chunkSize: 1 })
Replayer.layer({ ...transfers, onRetract: ({ args }) => log(args.value) })
// @ts-expect-error an event
Replayer.layer({ abi, events: ["Transfr"] })
// @ts-expect-error an argument
Replayer.layer({ ...transfers, onRetract: ({ args }) => log(args.valeu) })
// @ts-expect-error a filter key
Replayer.layer({ ...transfers, args: { too: who } })
// @ts-expect-error an option
Replayer.layer({ ...transfers, chunkSise: 1 })

Replayer.stream({ abi, events: ["Transfer"], args: { to: who }, chunkSize: 1 })
Stream.map(Replayer.stream({ ...transfers }), ({ args }) => args.value)
// @ts-expect-error an event
Replayer.stream({ abi, events: ["Transfr"] })
// @ts-expect-error an argument
Stream.map(Replayer.stream({ ...transfers }), ({ args }) => args.valeu)
// @ts-expect-error a filter key
Replayer.stream({ ...transfers, args: { too: who } })
// @ts-expect-error an option
Replayer.stream({ ...transfers, chunkSise: 1 })

CrossChecker.range({ fromBlock: 1, toBlock: 2, abi, events: ["Transfer"], args: { to: who }, batchBlocks: 1 })
CrossChecker.range({ ...range, onMissingLog: ({ args }) => log(args.value) })
// @ts-expect-error an event
CrossChecker.range({ fromBlock: 1, toBlock: 2, abi, events: ["Transfr"] })
// @ts-expect-error an argument
CrossChecker.range({ ...range, onMissingLog: ({ args }) => log(args.valeu) })
// @ts-expect-error a filter key
CrossChecker.range({ ...range, args: { too: who } })
// @ts-expect-error an option
CrossChecker.range({ ...range, batchBlock: 1 })

CrossChecker.layer({ name: "a", abi, events: ["Transfer"], args: { to: who }, batchBlocks: 1 })
CrossChecker.layer({ ...named, onMissingLog: ({ args }) => log(args.value) })
// @ts-expect-error an event
CrossChecker.layer({ name: "a", abi, events: ["Transfr"] })
// @ts-expect-error an argument
CrossChecker.layer({ ...named, onMissingLog: ({ args }) => log(args.valeu) })
// @ts-expect-error a filter key
CrossChecker.layer({ ...named, args: { too: who } })
// @ts-expect-error an option
CrossChecker.layer({ ...named, batchBlock: 1 })

Signal.events({ name: "a", tasks, abi, events: ["Transfer"], args: { to: who }, finalityMargin: 1 })
Signal.events({ ...named, tasks, gate: ({ args }) => args.value > 0n })
// @ts-expect-error an event
Signal.events({ name: "a", tasks, abi, events: ["Transfr"] })
// @ts-expect-error an argument
Signal.events({ ...named, tasks, gate: ({ args }) => args.valeu > 0n })
// @ts-expect-error a filter key
Signal.events({ ...named, tasks, args: { too: who } })
// @ts-expect-error an option
Signal.events({ ...named, tasks, finalityMargn: 1 })

const Pay = Task.make({ name: "pay", handler: (event: { args: { value: bigint } }) => log(event) })
const Misspelt = Task.make({ name: "pay", handler: (event: { args: { valeu: bigint } }) => log(event) })
Signal.events({ ...named, tasks: [Pay] })
// @ts-expect-error an argument in a task's payload
Signal.events({ ...named, tasks: [Misspelt] })

Signal.blocks({ name: "a", tasks, every: 2 })
// @ts-expect-error an option
Signal.blocks({ name: "a", tasks, evry: 2 })
