/** chainwarden: a supervised runtime for Ethereum events. */

export * as Abi from "./Abi.js"
export * as Actor from "./Actor.js"
export * as ChainEvent from "./ChainEvent.js"
export { OptionError } from "./internal/options.js"
export * as MemoryStore from "./MemoryStore.js"
export * as RpcPool from "./RpcPool.js"
export * as Store from "./Store.js"
export * as Subscription from "./Subscription.js"
export * as Supervision from "./Supervision.js"
export * as Task from "./Task.js"
