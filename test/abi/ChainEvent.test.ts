import { expect, it } from "@effect/vitest"
import * as ChainEvent from "chainwarden/ChainEvent"
import { Either, Schema } from "effect"
import { toEvent } from "../../src/internal/abi/event.js"
import { addressOf, w } from "./words.js"

const log = {
  address: addressOf(1),
  topics: [w(2), w(3)],
  data: "0x04",
  blockNumber: 5,
  blockHash: w(6),
  transactionHash: w(7),
  transactionIndex: 8,
  logIndex: 9,
  blockTimestamp: 10,
}
const text = '"\\\n\u0000\u001b[2J\u007f\u009b\u2028\u202e\u2066\ud800é'
const args = { big: -(2n ** 200n), digits: "12", list: [[1, true], []], text, ["__proto__"]: { n: 1n } }
const event = toEvent(log, { eventName: "E", args }, 1, "eager")
const raw = toEvent(
  { ...log, topics: [], blockTimestamp: undefined },
  { eventName: undefined, args: undefined },
  1,
  "sync",
)

it("an event has its log's fields", () => {
  expect(event).toMatchObject({ id: `${w(6)}:${w(7)}:9`, blockNumber: 5n, blockTimestamp: 10n })
  expect(event).toMatchObject({ ...log, blockNumber: 5n, blockTimestamp: 10n })
  expect("blockTimestamp" in raw).toBe(false)
})

it("the JSON line has every field, and nothing that a terminal acts on", () => {
  const line = ChainEvent.toJsonLine({ ...event, receipt: { gasUsed: 3n, to: null } }, { removed: true })
  expect(line).toMatch(/^\{"id":[ -~é]+\n$/)
  expect(JSON.parse(line)).toEqual({
    ...log,
    id: event.id,
    chainId: 1,
    eventName: "E",
    args: { ...args, big: `${args.big}`, ["__proto__"]: { n: "1" } },
    receipt: { gasUsed: "3", to: null },
    source: "eager",
    removed: true,
  })
  expect(JSON.parse(ChainEvent.toJsonLine(raw))).toMatchObject({
    topics: [],
    eventName: null,
    args: null,
    removed: false,
  })
})

it("the Schema gives the same event back from JSON, and refuses a damaged one", () => {
  const json = Schema.parseJson(ChainEvent.Schema)
  for (const one of [event, raw, { ...event, transaction: { value: 1n, to: null } }]) {
    expect(Schema.decodeSync(json)(Schema.encodeSync(json)(one))).toStrictEqual(one)
  }
  const encoded = Schema.encodeSync(ChainEvent.Schema)(event)
  for (const damage of [{ address: "0x1" }, { blockNumber: -1 }, { data: '0x"' }, { id: '"' }]) {
    expect(Either.isLeft(Schema.decodeEither(ChainEvent.Schema)({ ...encoded, ...damage }))).toBe(true)
  }
})
