export * from "../../examples/support/anvil.js"
export * from "../../examples/support/proxy.js"
