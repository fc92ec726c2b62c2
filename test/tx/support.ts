import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { text } from "node:stream/consumers"
import { Chain, MemoryStore, Store, Supervision } from "chainwarden"
import * as Contract from "chainwarden/Contract"
import * as Transactor from "chainwarden/Transactor"
import { Effect, Layer, Logger, Option, Redacted, Schedule } from "effect"
import { type Anvil, account, anvil } from "../support/anvil.js"
import { compile } from "../support/solc.js"

export const SOURCE = `
// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;
contract Shop {
  struct Item { string name; address owner; uint16[] sizes; bytes tag; }
  event Opened(string name);
  event Hit(address indexed by, uint256 indexed id, string note);
  event Paid(uint256 amount);
  error TooDear(uint256 price, address buyer);
  string public name;
  bool public closed;
  mapping(uint256 => uint256) public hits;
  constructor(string memory name_, uint8 floor) { require(floor < 100, "too high"); name = name_; emit Opened(name_); }
  function hit(uint256 id) external returns (uint256) { emit Hit(msg.sender, id, unicode"né"); return ++hits[id]; }
  function pay() external payable { emit Paid(msg.value); }
  function close() external { require(!closed, "closed already"); closed = true; }
  function echo(Item[] calldata items, bytes4[2] calldata marks) external pure returns (Item[] memory, bytes4[2] memory) { return (items, marks); }
  function pick() external pure returns (bool) { return true; }
  function pick(uint256 n) external pure returns (uint256) { return n + 1; }
  function pick(string calldata s) external pure returns (string memory) { return s; }
  function wide(uint8) external pure returns (uint8) { return 8; }
  function wide(uint16) external pure returns (uint8) { return 16; }
  function caller() external view returns (address) { return msg.sender; }
  function fail(uint256 how) external view returns (uint256) {
    require(how != 0, "no way");
    if (how == 1) revert TooDear(7, msg.sender);
    if (how == 2) revert();
    return 1 / (how - 3);
  }
}`

export const abi = [
  "struct Item { string name; address owner; uint16[] sizes; bytes tag; }",
  "event Opened(string name)",
  "event Hit(address indexed by, uint256 indexed id, string note)",
  "event Paid(uint256 amount)",
  "error TooDear(uint256 price, address buyer)",
  "constructor(string name, uint8 floor)",
  "function name() view returns (string)",
  "function hits(uint256 id) view returns (uint256)",
  "function hit(uint256 id) returns (uint256)",
  "function pay() payable",
  "function close()",
  "function echo(Item[] items, bytes4[2] marks) pure returns (Item[], bytes4[2])",
  "function pick() pure returns (bool)",
  "function pick(uint256 n) pure returns (uint256)",
  "function pick(string s) pure returns (string)",
  "function wide(uint8) pure returns (uint8)",
  "function wide(uint16) pure returns (uint8)",
  "function caller() view returns (address)",
  "function fail(uint256 how) view returns (uint256)",
] as const

const lower = (index: number) => {
  const { address, privateKey } = account(index)
  return { address: address.toLowerCase() as `0x${string}`, checksummed: address, privateKey }
}
export const [alice, bob] = [lower(0), lower(1)]
export const GWEI = 10n ** 9n

export const quick = { account: Redacted.make(alice.privateKey), pollInterval: 20, resendAfter: 200 }

export const base = (endpoint: string, options: Partial<Chain.Options> = {}) =>
  Layer.mergeAll(Chain.layer({ endpoints: [endpoint], pollInterval: 20, ...options }), MemoryStore.layer).pipe(
    Layer.provideMerge(Supervision.layer()),
    Layer.provideMerge(Logger.remove(Logger.defaultLogger)),
  )

/** Repeats a read until its value passes a test. */
export const until = <A, E, R>(read: Effect.Effect<A, E, R>, test: (value: A) => boolean) =>
  Effect.map(Effect.repeat(read, { until: test, schedule: Schedule.passthrough(Schedule.spaced(10)) }), (a) => a as A)

export const deployShop = Effect.gen(function* () {
  const { bytecode } = yield* compile(SOURCE, "Shop")
  return yield* (yield* Contract.make({ abi, bytecode })).deploy(["corner", 1])
})

/** Runs a test against a new anvil, with alice's transactor. */
export const onAnvil = <A, E, R>(
  test: (node: Anvil) => Effect.Effect<A, E, R>,
  options: Partial<Transactor.Options> = {},
) =>
  Effect.flatMap(anvil(), (node) =>
    Effect.provide(test(node), Layer.provideMerge(Transactor.layer({ ...quick, ...options }), base(node.ws))),
  )

export type Call = { readonly method: string; readonly params: Array<any> }
export type Answer = { result: unknown } | { error: { code: number; message: string } } | { status: number } | "drop"
export type Meddle = (call: Call, forward: () => Promise<Answer>) => Answer | Promise<Answer>

/** On a node without the "finalized" tag, `reorgWindow` alone says what is out of a reorg's reach. */
export const withoutFinality: Meddle = ({ params }, forward) =>
  params[0] === "finalized" ? { result: null } : forward()

/** An HTTP endpoint in front of a node, which shows each call to `meddle`. */
export const meddler = (node: { readonly http: string }) =>
  Effect.gen(function* () {
    const self = { http: "", calls: [] as Array<Call>, meddle: ((_, forward) => forward()) as Meddle }
    const server = createServer(async (request, response) => {
      try {
        const body = await text(request)
        const call = JSON.parse(body)
        self.calls.push(call)
        const headers = { "content-type": "application/json" }
        const answer = await self.meddle(call, async () =>
          (await fetch(node.http, { method: "POST", headers, body })).json(),
        )
        if (answer === "drop") response.destroy()
        else if ("status" in answer) response.writeHead(answer.status).end()
        else response.writeHead(200, headers).end(JSON.stringify({ jsonrpc: "2.0", id: call.id, ...answer }))
      } catch {
        response.destroy()
      }
    })
    yield* Effect.acquireRelease(
      Effect.promise(() => once(server.listen(0, "127.0.0.1"), "listening")),
      () => Effect.sync(() => server.close().closeAllConnections()),
    )
    self.http = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
    return Object.assign(self, { sent: (method: string) => self.calls.filter((call) => call.method === method) })
  })

/** `onAnvil`, through a meddler. */
export const meddled = <A, E, R>(
  test: (node: Anvil, wire: Effect.Effect.Success<ReturnType<typeof meddler>>) => Effect.Effect<A, E, R>,
  options: Partial<Transactor.Options> = {},
  chain: Partial<Chain.Options> = {},
) =>
  Effect.gen(function* () {
    const node = yield* anvil()
    const wire = yield* meddler(node)
    const layer = Layer.provideMerge(Transactor.layer({ ...quick, ...options }), base(wire.http, chain))
    return yield* Effect.provide(test(node, wire), layer)
  })

/** Runs an effect while blocks are mined, each after `before`. */
export const mining = <A, E, R>(
  node: Anvil,
  effect: Effect.Effect<A, E, R>,
  before: Effect.Effect<unknown, unknown> = Effect.void,
) =>
  Effect.raceFirst(
    effect,
    Effect.forever(Effect.orDie(Effect.delay(Effect.zipRight(before, node.rpc("evm_mine")), 50))),
  )

export const inPool = (node: Anvil, count: number) =>
  until(node.rpc<{ pending: string }>("txpool_status"), ({ pending }) => Number(pending) === count)

export const nonceOf = (node: Anvil, address: string = alice.address) =>
  Effect.map(node.rpc("eth_getTransactionCount", [address, "latest"]), Number)

/** Mines a block, and waits until the chain has the node's head, which a transaction may move further meanwhile. */
export const mine = (node: Anvil, blocks = 1) =>
  Effect.gen(function* () {
    yield* node.rpc("anvil_mine", [blocks])
    const latest = node.rpc<{ hash: string }>("eth_getBlockByNumber", ["latest", false])
    yield* until(Effect.all([latest, Chain.head]), ([theirs, ours]) => theirs.hash === ours.hash)
  })

/** The format of the record of alice's transactor. */
export const storedFormat = Effect.gen(function* () {
  const record = yield* (yield* Store.Store).read(`transactor:${yield* (yield* Chain.Chain).chainId}:${alice.address}`)
  return JSON.parse(Option.getOrThrow(record).value).format
})
