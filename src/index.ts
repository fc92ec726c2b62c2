/** chainwarden: a supervised runtime for Ethereum events. */
export { OptionError } from "./internal/options.js"
