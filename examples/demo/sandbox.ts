/** The demo's network behind Promises, for the example that uses no Effect. */
import { ManagedRuntime } from "effect"
import { Network } from "./network.js"

/** Starts anvil with the token deployed. */
export const sandbox = async () => {
  const runtime = ManagedRuntime.make(Network.Default)
  const network = await runtime.runPromise(Network)
  return {
    url: network.cable.ws,
    token: network.token,
    trade: (count: number) => runtime.runPromise(network.trade(count)),
    close: () => runtime.dispose(),
  }
}
