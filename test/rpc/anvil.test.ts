import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as Subscription from "../../src/Subscription.js"
import { anvil } from "../support/anvil.js"
import { address, collect, eventually, start } from "./support.js"

it.scopedLive.each(["ipc", "ws"] as const)("calls and subscriptions work on anvil over %s", (transport) =>
  Effect.gen(function* () {
    const node = yield* anvil({ ipc: true })
    const rpc = yield* start({ endpoints: [node[transport]!] })
    const heads = yield* collect(rpc.provide(Subscription.newHeads()))
    const pending = yield* collect(rpc.provide(Subscription.newPendingTransactions({ full: true })))
    const logs = yield* collect(rpc.provide(Subscription.logs({ address: address(0xabc) })))
    expect([yield* rpc.chainId, rpc.status().transport]).toEqual([31337, transport])

    // The code is LOG0 and STOP, then padding that makes the reply span many reads.
    const code = `0x60006000a000${"ab".repeat(500_000)}`
    yield* rpc.request("anvil_setCode", [address(0xabc), code])
    const getCode = rpc.request("eth_getCode", [address(0xabc), "latest"])
    expect(yield* Effect.all([getCode, getCode, getCode], { concurrency: 3 })).toEqual([code, code, code])

    const [from] = (yield* rpc.request("eth_accounts")) as Array<string>
    const sent: Array<unknown> = []
    while (heads.length === 0 || pending.length === 0 || logs.length === 0) {
      sent.push(yield* rpc.request("eth_sendTransaction", [{ from, to: address(0xabc) }]))
      yield* Effect.timeoutOption(
        eventually(() => heads.length && pending.length && logs.length),
        "1 second",
      )
    }
    expect(sent).toEqual(expect.arrayContaining([pending[0]!.hash, logs[0]!.transactionHash]))
    expect(yield* rpc.request("eth_getBlockByNumber", [heads[0]!.number, false])).toMatchObject({
      hash: heads[0]!.hash,
    })

    yield* rpc.request("anvil_setCode", [address(0xdead), "0x60006000fd"])
    const revert = yield* Effect.flip(rpc.request("eth_call", [{ to: address(0xdead) }, "latest"]))
    expect(revert).toMatchObject({ reason: "execution-reverted", code: 3 })
    expect(rpc.status().failures).toBe(0)
  }),
)
