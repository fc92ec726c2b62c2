export * from "../../examples/support/postgres.js"
