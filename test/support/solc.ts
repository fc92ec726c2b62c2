export * from "../../examples/support/solc.js"
