import { existsSync } from "node:fs"
import { expect, it } from "@effect/vitest"
import * as TestChain from "chainwarden/TestChain"
import { Effect, Either } from "effect"
import { keccak256, toHex } from "viem"
import { select } from "../../src/internal/abi/selection.js"
import { readLogs } from "../../src/internal/shared/log.js"
import { account, anvil, proxy } from "../support/anvil.js"
import { compile } from "../support/solc.js"

const source = `// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;
contract Emitter {
  struct Item { uint8 kind; string note; }
  event Named(string indexed name, int24 indexed tick, bytes4 indexed tag, Item[] items);
  event Quiet(address indexed who, uint256 amount) anonymous;
  event Listed(Item[] indexed items, bytes indexed raw);
  constructor() {
    Item[] memory items = new Item[](1);
    items[0] = Item(3, unicode"é");
    emit Named("alice", -5, 0xdeadbeef, items);
    emit Named("bob", -5, 0xdeadbeef, items);
    emit Quiet(msg.sender, 7);
    emit Listed(items, hex"01");
  }
}`

it.scopedLive("a real node finds what the filters ask for, and the logs decode to what the contract emitted", () =>
  Effect.gen(function* () {
    const { abi, bytecode } = yield* compile(source, "Emitter")
    const node = yield* anvil()
    const from = account().address
    yield* node.rpc("eth_sendTransactionSync", [{ from, data: bytecode }])
    const find = (options) =>
      Effect.gen(function* () {
        const selection = Either.getOrThrow(select({ abi, ...options }))
        const logs = yield* readLogs(yield* node.rpc("eth_getLogs", [{ fromBlock: "0x0", topics: selection.topics }]))
        return logs.filter(selection.matches).map((log) => selection.decode(log).args)
      })
    expect(yield* find({ events: ["Named"], args: { name: "alice", tick: -5, tag: "0xdeadbeef" } })).toEqual([
      { name: keccak256(toHex("alice")), tick: -5, tag: "0xdeadbeef", items: [{ kind: 3, note: "é" }] },
    ])
    expect(yield* find({ events: ["Quiet"], args: [from], checksum: true })).toEqual([{ who: from, amount: 7n }])
    expect(yield* find({})).toHaveLength(4)

    const { topics } = TestChain.log({
      address: from,
      abi,
      eventName: "Listed",
      args: [[{ kind: 3, note: "é" }], "0x01"],
    })
    expect(yield* find({ events: ["Listed"], args: { raw: "0x01" } })).toEqual([{ items: topics[1], raw: topics[2] }])
  }),
)

it.live("anvil answers through the proxy unless that is down, and is gone when its scope closes", () =>
  Effect.gen(function* () {
    const ask = (url) =>
      Effect.tryPromise(async () => {
        const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method: "eth_chainId" })
        const headers = { "content-type": "application/json" }
        return (await (await fetch(url, { method: "POST", headers, body })).json()).result
      }).pipe(Effect.orElseSucceed(() => "no answer"))
    const node = yield* Effect.scoped(
      Effect.gen(function* () {
        const node = yield* anvil({ chainId: 9, ipc: true })
        const link = yield* proxy(node)
        expect(existsSync(node.ipc)).toBe(true)
        expect(yield* ask(link.http)).toBe("0x9")
        yield* link.down
        expect(yield* ask(link.http)).toBe("no answer")
        yield* link.up
        expect(yield* ask(link.http)).toBe("0x9")
        return node
      }),
    )
    expect(existsSync(node.ipc)).toBe(false)
    expect((yield* Effect.flip(node.rpc("eth_chainId")))._tag).toBe("AnvilError")
  }),
)
