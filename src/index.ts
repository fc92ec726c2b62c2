/** chainwarden: a supervised runtime for Ethereum events. */

export * as ChainEvent from "./ChainEvent.js"
export { OptionError } from "./internal/options.js"
