/** A test chain with the transaction pool of one account, and a way to move a test through time. */
import { Chain, MemoryStore, Supervision } from "chainwarden"
import * as TestChain from "chainwarden/TestChain"
import * as Transactor from "chainwarden/Transactor"
import { Effect, Fiber, Layer, Logger, Option, Redacted, TestClock } from "effect"
import { keccak256, parseTransaction, toHex } from "viem"
import "viem/accounts"
import { alice, bob, GWEI } from "./support.js"

export const error = (message: string) => ({ error: { code: -32000, message } })

/** Lets Promises settle, and then moves the clock. */
const tick = (millis: number) =>
  Effect.zipRight(
    Effect.promise(() => new Promise(setImmediate)),
    TestClock.adjust(millis),
  )

export const makeNet = Effect.gen(function* () {
  const chain = yield* TestChain.make({ finalityDepth: 2 })
  yield* chain.mine(5)
  const net = {
    chain,
    pool: new Map<number, any>(),
    mined: [] as Array<any>,
    offered: [] as Array<any>,
    logs: [] as Array<string>,
    tip: GWEI,
    isMining: true,
    reverts: false,
    estimate: 21_000n,
    /** The words in which a node refuses a transaction, if it does. */
    refuse: (_tx: any): string | false | undefined => undefined,
    /** An answer in place of the honest one, if there is one. */
    meddle: (_method: string, _params: ReadonlyArray<any>, _node: string): any => undefined,
  }
  const answer = (method: string, [first, second]: ReadonlyArray<any>, node: string): any => {
    switch (method) {
      case "eth_getBalance":
        return { result: toHex(10n ** 24n) }
      case "eth_gasPrice":
      case "eth_maxPriorityFeePerGas":
        return { result: toHex(net.tip) }
      case "eth_estimateGas":
        if (first.to === alice.address) return { result: "0x5208" }
        return net.reverts ? error("execution reverted") : { result: toHex(net.estimate) }
      case "eth_getTransactionCount": {
        let count = net.mined.length
        while (second === "pending" && net.pool.has(count)) count++
        return { result: toHex(count) }
      }
      case "eth_getTransactionReceipt":
        return { result: net.mined.find(({ hash }) => hash === first)?.receipt ?? null }
      case "eth_sendRawTransaction": {
        const tx: any = { nonce: 0, ...parseTransaction(first), hash: keccak256(first), raw: first, node }
        tx.price = tx.maxFeePerGas ?? tx.gasPrice
        net.offered.push(tx)
        const refusal = net.refuse(tx) || (tx.nonce < net.mined.length && "nonce too low")
        if (!refusal) net.pool.set(tx.nonce, tx)
        return refusal ? error(refusal) : { result: tx.hash }
      }
    }
  }
  const node = (name: string) =>
    Effect.tap(chain.node({ name }), (made) =>
      made.intercept(({ method, params }, next) => {
        const reply = net.meddle(method, params, name) ?? answer(method, params, name)
        return reply === undefined ? next() : Effect.isEffect(reply) ? (reply as never) : Effect.succeed(reply)
      }),
    )
  const mine = Effect.map(chain.mine(), (head) => {
    for (let tx = net.pool.get(net.mined.length); tx && net.isMining; tx = net.pool.get(net.mined.length)) {
      const status = net.reverts && tx.to === bob.address ? "0x0" : "0x1"
      const place = { blockHash: head.hash, blockNumber: toHex(head.number), transactionIndex: "0x0" }
      const receipt = { ...place, transactionHash: tx.hash, status, gasUsed: "0x5208", logs: [] }
      net.pool.delete(tx.nonce)
      net.mined.push({ ...tx, receipt, height: head.number })
    }
  })
  /** Runs an effect while time passes, with a block each second. It dies after two minutes. */
  const run = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
    Effect.gen(function* () {
      const fiber = yield* Effect.fork(effect)
      for (let step = 1; Option.isNone(yield* Fiber.poll(fiber)); step++) {
        if (step > 1200) return yield* Effect.dieMessage(`It never ended. ${net.logs.join(" ")}`)
        if (step % 10 === 0) yield* mine
        yield* tick(100)
      }
      return yield* Fiber.join(fiber)
    })
  /** Replaces the blocks from that of the last mined transaction on, and gives what they held. */
  const undoLast = Effect.gen(function* () {
    const { height } = net.mined.at(-1)
    const undone = net.mined.splice(net.mined.findIndex((tx) => tx.height === height))
    yield* chain.reorg(Number((yield* chain.head).number - height) + 1)
    return undone
  })
  const until = (holds: () => unknown) => run(Effect.repeat(Effect.sleep(100), { until: () => Boolean(holds()) }))
  return Object.assign(net, { node, run, undoLast, until })
})

export type Net = Effect.Effect.Success<typeof makeNet>

export const sender = (options: Partial<Transactor.Options> = {}) =>
  Transactor.layer({ account: Redacted.make(alice.privateKey), resendAfter: 3000, replacedAfter: 10_000, ...options })

/** Runs a test with a chain whose nodes are "a" and any further ones, and a store. */
export const onChain = <A, E, R>(test: (net: Net) => Effect.Effect<A, E, R>, more: ReadonlyArray<string> = []) =>
  Effect.gen(function* () {
    const net = yield* makeNet
    const endpoints = (yield* Effect.forEach(["a", ...more], net.node)).map(({ endpoint }) => endpoint)
    const logger = Logger.make(({ message }) => net.logs.push(String(message)))
    const services = Layer.merge(Chain.layer({ endpoints, reorgWindow: 8 }), MemoryStore.layer).pipe(
      Layer.provideMerge(Supervision.layer()),
      Layer.provideMerge(Logger.replace(Logger.defaultLogger, logger)),
    )
    return yield* Effect.provide(Effect.scoped(test(net)), services)
  })

/** `onChain`, with alice's transactor. */
export const onNet = <A, E, R>(
  test: (net: Net) => Effect.Effect<A, E, R>,
  options: Partial<Transactor.Options> = {},
  more: ReadonlyArray<string> = [],
) => onChain((net) => Effect.provide(test(net), sender(options)), more)

export const pay = (request: Transactor.Request = {}) => Transactor.send({ to: bob.address, value: 1n, ...request })
export const paid = (request: Transactor.Request = {}) => Effect.flatMap(pay(request), (handle) => handle.await)
