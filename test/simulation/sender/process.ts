/** One process of a program that makes payments, from its start until it is stopped, killed or taken over. */
import { Chain, Store, Supervision, Transactor } from "chainwarden"
import { Cause, Deferred, Effect, Fiber, Layer } from "effect"
import { accountOf, addressOf } from "./accounts.js"
import { amountOf } from "./judge.js"
import { BANNED } from "./mempool.js"

const PAYEE = `0x${"ee".repeat(20)}`
const LOST = ["cancelled", "rejected", "replaced"]

/** A store whose calls are slow, or fail before or after they land. A commit that is under way outlives its process. */
const unreliable = ({ store, plan, roll, strikes, trace }, life) => {
  const fault = (when) =>
    Effect.suspend(() => {
      if (life.diesNow()) return Effect.interruptible(Effect.never)
      if (!strikes(plan.storeFaults)) return Effect.void
      trace(`the store fails ${when}`)
      return new Store.StoreError({ reason: "unavailable", detail: "simulated" })
    })
  const slowly = (call) =>
    plan.slowStore && strikes(0.5)
      ? Effect.flatMap(Effect.forkDaemon(Effect.delay(call, roll.int(0, plan.slowStore))), Fiber.join)
      : call
  const faulty =
    (name) =>
    (...input) =>
      fault(`before ${name}`).pipe(
        Effect.flatMap(() => slowly(store[name](...input))),
        Effect.zipLeft(fault(`after ${name}`)),
      )
  return { ...store, ...Object.fromEntries(["read", "entry", "entries", "commit"].map((name) => [name, faulty(name)])) }
}

const senderOf = (world, life) => {
  const { plan, roll, strikes, chain, clock } = world
  const account = (number) =>
    accountOf(number, chain, async () => {
      life.diesNow()
      if (plan.slowSigner && strikes(0.7)) await clock.wait(roll.int(0, plan.slowSigner))
      if (!strikes(plan.signerFaults)) return
      if (roll.chance(0.2)) await clock.wait(30_000)
      throw new Error("the signer is away")
    })
  const { feeType, confirmations } = plan
  const times = { resendAfter: 4000, replacedAfter: 15_000, timeout: 10_000, pollInterval: 4000 }
  const options = { feeType, confirmations, ...times }
  if (!plan.isPool) return Transactor.layer({ account: account(0), ...options })

  const numbers = Array.from({ length: plan.hot + plan.deposits }, (_, number) => number)
  const removed = strikes(plan.removals) ? roll.int(0, plan.hot - 1) : undefined
  life.lacksAccount = removed !== undefined
  if (life.lacksAccount) world.trace(`without ${addressOf(removed)}`)
  const findAccount = (address) =>
    Effect.suspend(() => {
      const number = numbers.slice(plan.hot).find((one) => addressOf(one) === address)
      return strikes(plan.signerFaults) ? Effect.fail("the vault is away") : Effect.succeed(number && account(number))
    })
  const accounts = numbers.filter((number) => number < plan.hot && number !== removed).map(account)
  return Transactor.layerPool({ accounts, findAccount, ...options })
}

/** Sends a payment with its key until it has an answer, as a task would. */
const pay = ({ judge, trace, check, roll }, life, payment) => {
  const { id, from, isBanned } = payment
  const request = { key: `payment-${id}`, to: isBanned ? BANNED : PAYEE, value: amountOf(payment) }
  const cancel = (handle) =>
    Effect.suspend(() => Effect.zipRight(Effect.succeed(judge.cancelling(payment)), handle.cancel))
  // A refusal in unknown words may be passing, so it is for an operator to cancel. He can only if he is shown it.
  const operate = (handle) =>
    Effect.flatMap(handle.status, ({ problem }) => (problem ? cancel(handle) : Effect.void)).pipe(
      Effect.ignore,
      Effect.delay(20_000),
      Effect.forever,
    )

  const attempt = Effect.gen(function* () {
    const handle = yield* Transactor.send({ ...request, from: from && addressOf(from) })
    if (life.isDead) return
    trace(`payment ${id} has ${handle.from.slice(0, 6)}/${handle.nonce}`)
    judge.acknowledged(payment, handle)
    if (payment.isCancelled) yield* Effect.delay(cancel(handle), roll.int(0, 3000))
    const end = yield* (isBanned ? Effect.raceFirst(handle.await, operate(handle)) : handle.await).pipe(
      Effect.map((receipt) => ({ receipt })),
      Effect.catchIf((error: any) => error.receipt !== undefined || LOST.includes(error.reason), Effect.succeed),
    )
    if (life.isDead) return
    trace(`payment ${id} ends: ${end.reason ?? end.receipt.status}`)
    judge.ended(payment, end)
  })
  return attempt.pipe(
    Effect.tapError((error: any) => {
      trace(`payment ${id} fails: ${error.message}`)
      check(error._tag !== "OptionError", `payment ${id} is refused: ${error.message}`)
      return Effect.sleep(3000)
    }),
    Effect.eventually,
  )
}

export const launch = (world) =>
  Effect.gen(function* () {
    const { plan, judge, trace, strikes } = world
    const name = `process ${world.launched.length + 1}`
    trace(`${name} starts`)
    const killed = yield* Deferred.make<void>()
    const life = {
      isDead: false,
      lacksAccount: false,
      /** Whether another process has run beside it, and so may have taken its records. */
      hasRival: false,
      status: undefined,
      /** As after `kill -9`, a dead process acts no more. */
      kill: () => {
        if (!life.isDead) trace(`${name} is gone`)
        life.isDead = true
        Deferred.unsafeDone(killed, Effect.void)
      },
      diesNow: () => {
        if (strikes(plan.crashes)) life.kill()
        return life.isDead
      },
    }

    const isDue = (payment) => payment.isBanned || !(payment.isForgotten && judge.isAcknowledged(payment))
    const payments = plan.payments.filter(isDue).flatMap((payment) => Array(payment.senders).fill(payment))
    const payAll = Effect.gen(function* () {
      life.status = (yield* Transactor.Transactor).status
      const payOne = (payment) => Effect.zipRight(world.reached(payment.step), pay(world, life, payment))
      yield* Effect.forEach(payments, payOne, { concurrency: "unbounded" })
      yield* Effect.never
    })
    const endpoints = world.nodes.map((node) => node.endpointFor(life))
    const fiber = yield* Supervision.worker({ name: "payer", run: payAll, classify: () => "fatal" }).pipe(
      Layer.provide(senderOf(world, life)),
      Layer.provide(Chain.layer({ endpoints, reorgWindow: world.chain.finalityDepth, tipDepth: 3 })),
      Layer.provide(Layer.succeed(Store.Store, unreliable(world, life))),
      Supervision.launch,
      Effect.catchAllCause((cause) =>
        Effect.sync(() => {
          const error: any = Cause.squash(cause)
          const isTakenOver = life.hasRival && /Another writer changed/.test(error.message)
          world.check(life.isDead || isTakenOver, `${name} ended: ${error}`)
          life.kill()
        }),
      ),
      Effect.raceFirst(Deferred.await(killed)),
      Effect.fork,
    )
    return Object.assign(life, { stop: Effect.map(Fiber.interrupt(fiber), life.kill) })
  })
