import { describe, expect, it } from "@effect/vitest"
import { Effect, Either } from "effect"
import { encodeAbiParameters, type Hex, keccak256, parseGwei, toHex } from "viem"
import * as Getter from "../../examples/plasma/core/blockGetter.js"
import * as Queue from "../../examples/plasma/core/blockQueue.js"
import * as Exits from "../../examples/plasma/core/exitProcessor.js"
import * as Fees from "../../examples/plasma/core/fees.js"
import * as Ledger from "../../examples/plasma/core/ledger.js"
import * as Merkle from "../../examples/plasma/core/merkle.js"
import { make as at } from "../../examples/plasma/core/position.js"
import * as Transaction from "../../examples/plasma/core/transaction.js"
import { A, B, CLAIMER, ETH, out, recovered, SIG, TOKEN } from "./support.js"

const held = [out(A, 100n), out(A, 100n), out(A, 100n, TOKEN), out(B, 100n)]
const utxos = new Map(held.map((output, index) => [at(index + 1), Ledger.deposited(index + 1, output)]))
const listed = (fee: bigint) => new Map([[ETH, fee]])
const empty = Ledger.draft(1000)
const hash = (n: number): Hex => toHex(n, { size: 32 })

describe("the ledger", () => {
  const good = recovered(A, [at(1)], [out(B, 90n)])

  it.each([
    ["too_many_transactions_in_block", good, { size: 65_531, fees: listed(10n) }],
    ["payments_rejected_during_fee_claiming", good, { claiming: true }],
    ["input_utxo_ahead_of_state", recovered(A, [at(9), at(1001)], [out(B, 1n)]), {}],
    ["utxo_not_found", recovered(A, [at(4), at(9)], [out(B, 1n)]), {}],
    ["unauthorized_spend", recovered(A, [at(1), at(4)], [out(B, 999n)]), {}],
    ["amounts_do_not_add_up", recovered(A, [at(1)], [out(B, 101n)]), {}],
    ["amounts_do_not_add_up", recovered(A, [at(1)], [out(B, 90n, TOKEN)]), {}],
    ["amounts_do_not_add_up", recovered(A, [], [out(A, 1n)]), {}],
    ["multiple_potential_currency_fees", recovered(A, [at(1), at(3)], [out(B, 90n), out(B, 90n, TOKEN)]), {}],
    ["fees_not_covered", recovered(A, [at(1)], [out(B, 100n)]), {}],
    ["fees_not_covered", recovered(A, [at(1)], [out(B, 91n)]), {}],
    ["fees_not_covered", recovered(A, [at(3)], [out(B, 90n, TOKEN)]), {}],
    ["fees_not_covered", recovered(A, [at(1), at(2)], [out(B, 200n)]), {}],
    ["overpaying_fees", recovered(A, [at(1)], [out(B, 89n)]), {}],
    ["overpaying_fees", recovered(A, [at(1), at(2)], [out(A, 190n)]), {}],
  ])("refuses with %s, and changes nothing (case %#)", (reason, payment, state) => {
    const draft = { ...empty, ...state }
    const result = Ledger.execute(utxos, draft, [payment], [listed(10n)])
    expect(result).toEqual({ draft, outcomes: [Either.left(reason)], accepted: [], created: [] })
  })

  it("takes the last payment that leaves room for the claims", () => {
    const { accepted } = Ledger.execute(utxos, { ...empty, size: 65_531 }, [good], [listed(10n)])
    expect(accepted).toMatchObject([{ txindex: 65_531 }])
  })

  it("lets an output be spent in its own block, once, and merges for free", () => {
    const merge = recovered(A, [at(1), at(2)], [out(A, 200n)])
    const onward = recovered(A, [at(1000)], [out(B, 190n)])
    const result = Ledger.execute(utxos, empty, [merge, onward, onward], [listed(10n)])
    expect(result.outcomes[2]).toEqual(Either.left("utxo_not_found"))
    expect(result.created).toEqual([{ ...out(B, 190n), position: at(1000, 1), type: 1 }])
    expect(result.draft.fees).toEqual(listed(10n))
  })

  it("claims each currency's fees in order, and takes no other claim", () => {
    const { draft } = Ledger.execute(
      utxos,
      empty,
      [recovered(A, [at(3), at(1)], [out(B, 93n, TOKEN), out(B, 95n)])],
      "ignore",
    )
    const claims = Ledger.claimFees(draft, CLAIMER)
    expect(claims.created).toEqual([
      { ...out(CLAIMER, 5n), position: at(1000, 1), type: 2 },
      { ...out(CLAIMER, 7n, TOKEN), position: at(1000, 2), type: 2 },
    ])
    const nonce = keccak256(encodeAbiParameters([{ type: "uint256" }, { type: "address" }], [1000n, TOKEN]))
    expect(claims.accepted[1]).toMatchObject({ tx: { nonce }, sigs: [] })
    const claim = (amount: bigint) => ({
      ...Transaction.withSignatures(Transaction.feeClaim(1000, out(CLAIMER, amount)), []),
      signers: [],
    })
    const { outcomes } = Ledger.execute(utxos, draft, [claim(6n), claim(5n), claim(5n)], "ignore")
    expect(outcomes.map(Either.isRight)).toEqual([false, true, false])
  })

  it("accepts a replaced fee until its grace is over", () => {
    const changed = Fees.update({ current: listed(10n), earlier: [] }, listed(20n), 0, 30)
    const schedule = Fees.update(changed, listed(20n), 10, 30)
    const check = (paid: bigint, now: number) => Fees.check(good, listed(paid), Fees.policyAt(schedule, now))
    expect([check(10n, 29), check(20n, 29), check(10n, 30)]).toEqual([undefined, undefined, "fees_not_covered"])
  })
})

describe("the block queue", () => {
  const prices = { initialGasPrice: parseGwei("20"), maxGasPrice: parseGwei("40") }
  const settings = { ...prices, enqueueGap: 2, finalityMargin: 2, raiseAfter: 2, stallAfter: 4 }
  const block = (n: number) => ({ blknum: n * 1000, hash: hash(n) })
  const start = (...blocks: Array<number>) => Queue.start(settings, blocks.map(block), { height: 0, mined: 0 })
  const tick = (queue: Queue.Queue, height: number, mined = 0) => Queue.tick(queue, { height, mined })

  it("doubles the gas price when stuck, lowers it otherwise, and keeps to the cap", () => {
    const queues = [
      tick(start(1), 2),
      tick(start(1), 1),
      tick(tick(start(1), 1), 2),
      tick(Queue.enqueue(tick(start(1), 1), block(2)), 2, 1000),
      tick(tick(start(1), 2), 3),
      tick(tick(start(1), 1), 1),
      tick(start(), 9),
    ]
    expect(queues.map((queue) => queue.gasPrice)).toEqual(
      ["40", "18", "36", "16.2", "40", "18", "20"].map((gwei) => parseGwei(gwei)),
    )
  })

  it("keeps the gap between blocks", () => {
    const queue = Queue.enqueue(tick(start(), 5), block(1))
    expect([6, 7].map((height) => Queue.mayForm(tick(queue, height)))).toEqual([false, true])
  })

  it("sends again what a reorg took out, and forgets what is final", () => {
    const mined = tick(start(1, 2, 3), 10, 3000)
    expect(Queue.unmined(mined)).toEqual([])
    expect(mined.blocks.map(Queue.nonceOf)).toEqual([2, 3])
    const reorged = tick(mined, 20, 1000)
    expect(Queue.unmined(reorged).map(Queue.nonceOf)).toEqual([2, 3])
    expect([23, 24].map((height) => Queue.isStalled(tick(reorged, height, 1000)))).toEqual([false, true])
  })

  it("checks the database against the contract", () => {
    const tops = [block(0), block(3), block(4), block(2), { blknum: 3000, hash: hash(9) }]
    expect(tops.map((top) => Queue.mismatch([block(1), block(3)], top))).toEqual([
      undefined,
      undefined,
      "contract_ahead_of_db",
      "mined_blknum_not_found_in_db",
      "hashes_dont_match",
    ])
  })

  it.each([
    [-32000, "nonce too low", "nonce-used"],
    [-32000, "authentication needed: password or unlock", "locked"],
    [-1, "already known", "retry"],
    [-1, "replacement transaction underpriced", "retry"],
    [-32099, "anything", "retry"],
    [-32602, "invalid params", "unexpected"],
  ])("reads the refusal %i %s as %s", (code, text, meaning) => {
    expect(Queue.classify(code, text)).toBe(meaning)
  })
})

describe("the block getter", () => {
  const submission = (n: number, ethHeight: number) => ({ blknum: n * 1000, hash: hash(n), timestamp: 0, ethHeight })

  it("looks back by the reorg margin, and no further ahead than the guide or the range", () => {
    const limits = { reorgMargin: 200, maxRange: 1000 }
    expect(Getter.scanRange(50, 60, limits)).toEqual({ from: 0, to: 60 })
    expect(Getter.scanRange(500, 9000, limits)).toEqual({ from: 300, to: 1500 })
  })

  it("finishes a height only after its last block, never goes back, and notices a gap", () => {
    const found = [submission(1, 5), submission(2, 7), submission(3, 7)]
    const range = { from: 0, to: 9 }
    expect([1, 2, 3].map((done) => Getter.syncedHeight(0, range, found.slice(done)))).toEqual([6, 6, 9])
    expect(Getter.syncedHeight(20, range, [])).toBe(20)
    expect(Getter.outstanding(found, 2000)).toEqual(found.slice(1))
    expect(Getter.outstanding(found.slice(1), 1000)).toBeUndefined()
  })

  it("names what is wrong with a served block", async () => {
    const claim = Transaction.withSignatures(Transaction.feeClaim(1000, out(A, 1n)), [])
    const block = { blknum: 1000, hash: Merkle.root([claim.unsigned]), transactions: [claim.bytes] }
    const check = (change: object) =>
      Getter.validate(hash(0), { ...submission(1, 1), hash: block.hash }, { ...block, ...change }).pipe(
        Effect.map((transactions) => transactions.length),
        Effect.merge,
        Effect.runPromise,
      )
    const changes = [{}, { hash: hash(7) }, { blknum: 2000 }, { transactions: ["0xff"] }, { transactions: [] }]
    expect(await Promise.all(changes.map(check))).toEqual([
      1,
      "bad_returned_hash",
      "bad_returned_number",
      "malformed_transaction_rlp",
      "incorrect_hash",
    ])
  })

  it("holds an unknown deposit against a block only once deposits are read that far", () => {
    const run = (blknum: number, height: number) =>
      Either.merge(
        Getter.execute(new Map(), submission(1, 10), [recovered(A, [at(blknum)], [out(A, 1n)])], { height, newest: 4 }),
      )
    expect([run(5, 9), run(5, 10), run(4, 9)]).toEqual(["awaiting-deposits", "tx_execution", "tx_execution"])
  })
})

describe("the exit processor", () => {
  const position = at(1000)
  const exit = {
    ...out(A, 5n),
    exitId: 1n,
    position,
    txbytes: hash(0),
    ethHeight: 100,
    rootChainTxHash: hash(1),
    exitableAt: 9,
    active: true,
  }
  const spender = { ...recovered(A, [at(7), position], [out(B, 5n)]), blknum: 2000, txindex: 0 }
  const flight = {
    signed: spender,
    ethHeight: 1,
    canonical: true,
    piggybackedInputs: [],
    piggybackedOutputs: [],
    includedAt: undefined,
  }
  const honest: Exits.World = {
    exits: [exit],
    inFlight: [],
    unspent: new Set([position]),
    spenders: new Map(),
    nextBlock: 3000,
  }
  const spent = { ...honest, unspent: new Set<bigint>(), spenders: new Map([[position, spender]]) }
  const events = (world: Exits.World, height = 109) => Exits.judge(world, height, 10).map(({ event }) => event)

  it("reports an exit of a spent output, and again once it is overdue", () => {
    expect(events(honest, 999)).toEqual([])
    expect(events(spent)).toEqual(["invalid_exit"])
    expect(events(spent, 110)).toEqual(["invalid_exit", "unchallenged_exit"])
    expect(Exits.spendOf(spent, position)).toMatchObject({ inputIndex: 1, sig: SIG, includedAt: at(2000) })
  })

  it("counts a spend that is only in flight", () => {
    expect(events({ ...honest, inFlight: [flight] })).toEqual(["invalid_exit"])
  })

  it("judges neither an inactive exit nor one from a block that is not applied", () => {
    expect(events({ ...spent, exits: [{ ...exit, active: false }] })).toEqual([])
    expect(events({ ...spent, nextBlock: 1000 })).toEqual([])
  })

  it("does not take a payment for its own competitor", () => {
    const included = { ...flight, includedAt: at(2000), piggybackedInputs: [1] }
    expect(events({ ...spent, exits: [], inFlight: [included] })).toEqual([])
    expect(events({ ...spent, exits: [], inFlight: [{ ...included, canonical: false }] })).toEqual([
      "invalid_ife_challenge",
    ])
  })
})
