/** Every field of a log, header, transaction, receipt and block, with every odd value that nodes have been seen to send. */
import { describe, expect, it } from "@effect/vitest"
import { Either, Option } from "effect"
import * as viem from "viem"
import * as Header from "../../src/internal/chain/header.js"
import { sentByCall } from "../../src/internal/chain/reads.js"
import { hasSucceeded, readBlock, readReceipt, readTransaction } from "../../src/internal/chain/transactions.js"
import * as Kinds from "../../src/internal/rpc/subscriptions/kinds.js"
import { readSeconds } from "../../src/internal/shared/hex.js"
import { readLog, readLogs } from "../../src/internal/shared/log.js"
import { address, hex, word } from "../rpc/support.js"

const TIME = 1_700_000_000
const numbers = (names) => Object.fromEntries(names.split(" ").map((name, at) => [name, hex(at + 11)]))
const place = { blockHash: word(1), blockNumber: "0x7", transactionIndex: "0x3" }
const log = {
  ...place,
  address: address(1),
  topics: [word(2)],
  data: "0xab",
  transactionHash: word(3),
  logIndex: "0x5",
  blockTimestamp: hex(TIME),
  removed: false,
}
const parties = { ...place, from: address(2), to: address(3) }
const transaction = {
  ...parties,
  ...numbers("value nonce chainId gas gasPrice maxFeePerGas maxPriorityFeePerGas maxFeePerBlobGas v"),
  hash: word(3),
  input: "0xab",
  type: "0x4",
  yParity: "0x1",
  blockTimestamp: hex(TIME),
  authorizationList: [],
}
const receipt = {
  ...parties,
  ...numbers("gasUsed cumulativeGasUsed effectiveGasPrice blobGasUsed blobGasPrice"),
  transactionHash: word(3),
  status: "0x1",
  type: "0x2",
  contractAddress: null,
  logs: [log],
  logsBloom: "0x01",
}
const header = { number: "0x7", hash: word(1), parentHash: word(9), timestamp: hex(TIME) }
const block = {
  ...header,
  ...numbers("baseFeePerGas blobGasUsed excessBlobGas difficulty totalDifficulty gasLimit gasUsed size slotNumber"),
  transactions: [transaction],
}

const asReceipt = (raw) => Either.map(readReceipt(raw), viem.formatTransactionReceipt)
const asTransaction = (raw) => Either.map(readTransaction(raw), viem.formatTransaction)
const asBlock = (raw) => Either.map(readBlock(raw, false), viem.formatBlock)

const ODD = ["0x", "", null, undefined, "0xNaN", "NaN", "-0x1", -1, 1.5, 1e300, `0x${"f".repeat(71)}`, {}, [null], true]
/** What a field may read as in place of its true value: nothing, zero or empty. */
const isNothing = (value) => [undefined, null, 0, 0n, "0x"].includes(value) || value?.length === 0

describe.each([
  ["log", log, readLog],
  ["header", header, Header.read],
  ["pushed header", { ...header, baseFeePerGas: "0x7" }, Kinds.newHeads.decode],
  ["pushed log", log, Either.getOrThrow(Kinds.logs({})).decode],
  ["pending transaction", transaction, Kinds.pendingTransactions.decode],
  ["transaction", transaction, asTransaction],
  ["receipt", receipt, asReceipt],
  ["receipt's log", log, (raw) => Either.map(asReceipt({ ...receipt, logs: [raw] }), ({ logs }) => logs[0])],
  ["block", block, asBlock],
])("a %s", (_, sound, read) => {
  const truth = Either.getOrThrow(read(sound))

  it.each(Object.keys(sound))("with an odd %s is a fault, or holds nothing made up", (field) => {
    if (["removed", "logsBloom", "type"].includes(field)) {
      for (const odd of ODD) expect(() => read({ ...sound, [field]: odd })).not.toThrow()
      return
    }
    for (const odd of ODD) {
      const value = Either.getOrUndefined(read({ ...sound, [field]: odd }))?.[field]
      if (!isNothing(value)) expect([odd, value]).toEqual([odd, truth[field]])
    }
  })

  const quantities = Object.keys(sound).filter(
    (field) => /^0x[\da-f]{1,8}$/.test(sound[field]) && !/data|input|Bloom/.test(field),
  )
  it.each(quantities)("reads its %s in decimal, as a JSON number and with leading zeros", (field) => {
    const number = Number(sound[field])
    for (const form of [number, `${number}`, `0x000${number.toString(16).toUpperCase()}`]) {
      expect(Either.getOrThrow(read({ ...sound, [field]: form }))[field]).toEqual(truth[field])
    }
  })
})

it("reads a time in any unit", () => {
  for (const unit of [1n, 1000n, 1_000_000n, 1_000_000_000n]) {
    const time = BigInt(TIME) * unit + unit / 3n
    expect([hex(time), `${time}`, Number(time)].map(readSeconds)).toEqual([TIME, TIME, TIME])
    expect(Header.read({ ...header, timestamp: hex(time) }).right.timestamp).toBe(TIME)
    expect(readLog({ ...log, blockTimestamp: hex(time) }).right.blockTimestamp).toBe(TIME)
    expect(Kinds.newHeads.decode({ ...header, timestamp: hex(time) }).right.timestamp).toBe(BigInt(TIME))
    expect(asBlock({ ...block, timestamp: hex(time) }).right.timestamp).toBe(BigInt(TIME))
  }
})

it("reads what is plain", () => {
  expect(
    asTransaction({ ...transaction, gas: "0x", gasPrice: "0xNaN", to: "0x", input: "", nonce: hex(2n ** 64n) }).right,
  ).toMatchObject({ gas: 0n, gasPrice: undefined, to: null, input: "0x", nonce: undefined })
  expect(asReceipt({ ...receipt, effectiveGasPrice: "0xNaN", logs: null, logsBloom: "0x00" }).right).toMatchObject({
    effectiveGasPrice: null,
    logs: [],
  })
  expect(Header.read({ hash: word(1), number: "0x", parentHash: null, timestamp: "0x" }).right.number).toBe(0)
  expect(readLog({ ...log, data: "", topics: null, logIndex: "0x" }).right).toMatchObject({
    data: "0x",
    topics: [],
    logIndex: 0,
  })
  expect(
    readLogs([
      { ...log, removed: "true" },
      { ...log, removed: 1 },
    ]).right,
  ).toEqual([])
})

it("never guesses whether a transaction succeeded", () => {
  const statusOf = (status, more) =>
    Either.getOrElse(
      Either.map(asReceipt({ ...receipt, status, ...more }), (read) => read.status),
      () => "fault",
    )
  expect(new Set([0, false, "0x00", "0"].map((status) => statusOf(status)))).toEqual(new Set(["reverted"]))
  expect(new Set([1, true, "0x01", "1"].map((status) => statusOf(status)))).toEqual(new Set(["success"]))
  expect(new Set(["0x", "", null, undefined, "0x2"].map((status) => statusOf(status)))).toEqual(new Set(["fault"]))
  expect([false, "0x00", true, null, "0xNaN"].map((status) => hasSucceeded({ status }).right)).toEqual([
    false,
    false,
    true,
    true,
    undefined,
  ])
  expect(statusOf(undefined, { root: word(4) })).toBeNull()
})

it("refuses a list of logs only for a malformed one that may be wanted", () => {
  const wanted = { addresses: new Set([log.address]), topics: [[word(2)]] }
  const countWith = (change) => Either.getOrUndefined(readLogs([log, { ...log, ...change }], wanted))?.length
  expect(
    [
      { data: null, address: address(9) },
      { data: null, topics: [word(9)] },
    ].map(countWith),
  ).toEqual([1, 1])
  for (const change of [{ data: null }, { address: "0x" }, { topics: null }, { logIndex: "0x" }]) {
    expect(countWith(change)).toBeUndefined()
  }
})

it("looks for a sender's nonce past odd transactions, but not past one that may be it", () => {
  const { decode } = sentByCall(viem, 7, transaction.from, Number(transaction.nonce))
  const countIn = (...transactions) =>
    Either.getOrUndefined(Either.map(decode({ ...block, transactions }), Option.getOrThrow))?.length
  expect(countIn({ ...transaction, from: address(9), value: "0xNaN" }, transaction)).toBe(1)
  for (const field of ["from", "nonce", "value", "input"])
    expect(countIn({ ...transaction, [field]: null })).toBeUndefined()
})
