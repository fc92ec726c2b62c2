import { describe, expect, it } from "@effect/vitest"
import { Either, FastCheck as fc, Schema } from "effect"
import { type Hex, stringToHex, zeroAddress } from "viem"
import * as Decode from "../../examples/plasma/core/decode.js"
import * as Eip712 from "../../examples/plasma/core/eip712.js"
import * as Merkle from "../../examples/plasma/core/merkle.js"
import * as Position from "../../examples/plasma/core/position.js"
import * as Signature from "../../examples/plasma/core/signature.js"
import * as Transaction from "../../examples/plasma/core/transaction.js"
import { identity } from "../../examples/plasma/dev/wallet.js"
import * as FeeFile from "../../examples/plasma/server/feeFile.js"
import * as Json from "../../examples/plasma/shared/json.js"
import { A, ETH, malformed, out, recovered } from "./support.js"

const at = Position.make
const domain = Eip712.domain("0x44de0ec539b8c4a4b530c78620fe8320167f2f74")

describe("known answers", () => {
  it("V1: Merkle roots and a proof", () => {
    const leaves = ["abc", "def", "ghi"].map((text) => stringToHex(text))
    expect(Merkle.root([])).toBe("0xf609befdfe9066fe14e743b3623eae878fbc468005608816832c9d460f2a95d2")
    expect(Merkle.root(leaves)).toBe("0x2060aa204dd8b8cc723a8abf2ce20e982d0acbd4f95bdbfaca435495b5ad5dc6")
    expect(Merkle.proof(leaves, 1)).toMatch(/^0xc168262281c10d4285a4aecb[\da-f]{1000}$/)
  })

  it("V2: a transaction's hash", () => {
    const outputs = [out(stringToHex("alice".repeat(4)), 1n), out(stringToHex("carol".repeat(4)), 2n)]
    expect(recovered(A, [at(1, 1, 0), at(1, 2, 1)], outputs).hash).toBe(
      "0x155eb5167d022f7c712bb0ddfb34e7fa7d278f4ef00e983cc400e39efa3dade9",
    )
  })

  it("V3: a block's root, and a transaction's bytes", () => {
    const outputs = [out("0xcfc24fde5880abd99929c3ef8ab2e31048ad7623", 100n)]
    const [first, second] = [recovered(A, [at(1)], outputs), recovered(A, [at(1, 1, 1)], outputs)]
    expect(Merkle.root([first.unsigned, second.unsigned])).toBe(
      "0xbdf545055e2d94d2055962f5c96fde303d7291377a54c49cfe5055b803cda3e9",
    )
    expect(first.hash).toBe("0xe05c014e493b39858baa29efe287b26df3d27ec49d5be23d44faa5c507242257")
    expect(first.unsigned).toBe(
      `0xf87401e1a0${"00".repeat(28)}3b9aca00eeed01eb94cfc24fde5880abd99929c3ef8ab2e31048ad762394${"00".repeat(20)}6480a0${"00".repeat(32)}`,
    )
  })

  it("V4: the domain separator, and the digest of an empty payment", () => {
    expect(domain).toBe("0xb542beb7bafc6796b8439716a4e460a2634ac432216cebc524e54f8789e2924c")
    expect(Eip712.digest(domain, Transaction.payment([], []))).toBe(
      "0x47f83702c496c7ebb6ec639cb11d6c8b81eb64f6d818cb087e3ed2cb92ccf1ae",
    )
  })

  it("V5: the digest of a full payment, without metadata and with it", () => {
    const [owner, token]: [Hex, Hex] = [
      "0x2258a5279850f6fb78888a7e45ea2a5eb1b3c436",
      "0x0123456789abcdef000000000000000000000000",
    ]
    const inputs = [at(1), at(1000, 2, 3), at(101_000, 1337, 3)]
    const outputs = [out(owner, 100n), out(token, 111n), out(owner, 1337n, token), out(zeroAddress, 0n)]
    const metadata = "0x853a8d8af99c93405a791b97d57e819e538b06ffaa32ad70da2582500bc18d43"
    expect(Eip712.digest(domain, Transaction.payment(inputs, outputs))).toBe(
      "0xaeaa272f4460436415f377cb0cefe8f2646f4457f60827519a7edf86d30c0bf0",
    )
    expect(Eip712.digest(domain, Transaction.payment(inputs, outputs, metadata))).toBe(
      "0xe1fcd0b07d8034ac039c15c544436a95e92879689a456604cbc0e8420e6e342a",
    )
  })
})

describe("transactions", () => {
  it("packs positions exactly, past 2^53 too", () => {
    expect(at(1000, 2, 3)).toBe(1_000_000_020_003n)
    expect(Position.split(at(90_000_000, 65_535, 3))).toEqual({ blknum: 90_000_000, txindex: 65_535, oindex: 3 })
    expect([at(1000), at(1001)].map(Position.isDeposit)).toEqual([false, true])
  })

  it("decodes what it encodes", () => {
    const inputs = fc.uniqueArray(fc.integer({ min: 1, max: 2 ** 30 }), { maxLength: 4 })
    const amounts = fc.array(fc.bigInt(1n, 2n ** 256n - 1n), { minLength: 1, maxLength: 4 })
    const roundTrip = fc.property(inputs, amounts, (blocks, values) => {
      const { signers: _, ...signed } = recovered(
        A,
        blocks.map((blknum) => at(blknum)),
        values.map((value) => out(A, value)),
      )
      expect(Either.getOrThrow(Decode.signed(signed.bytes))).toEqual(signed)
    })
    fc.assert(roundTrip, { seed: 1, numRuns: 100 })
  })

  it("recovers the signer of each input, under this contract's domain alone", () => {
    const owners = [identity("alice"), identity("bob"), identity("alice")]
    const payment = Transaction.payment([at(1), at(2), at(3)], [out(A, 1n)])
    const { bytes } = Signature.sign(
      domain,
      payment,
      owners.map(({ key }) => key),
    )
    const signers = (under: Hex) => Either.getOrThrow(Signature.recover(under, bytes)).signers
    expect(signers(domain)).toEqual(owners.map(({ address }) => address))
    expect(signers(Eip712.domain(A))).not.toContain(owners[0]!.address)
  })

  it.each(malformed)("refuses with %s (case %#)", (reason, bytes) => {
    expect(Either.merge(Signature.recover(domain, bytes))).toBe(reason)
  })
})

describe("JSON", () => {
  it("keeps integers above 2^53 exact, and leaves strings alone", () => {
    const text = '{"big":9007199254740993,"list":[1,null,1.5],"text":"a \\" 12345678901234567890"}'
    const parsed = Json.parse(text) as any
    const big = Schema.decodeSync(Json.Integer)(parsed.big)
    expect(big).toBe(2n ** 53n + 1n)
    expect(Json.stringify({ ...parsed, big, absent: undefined })).toBe(text)
  })

  it.each(["1e30", "1.5", "-1", "9007199254740993.0", '"0x10"', '""'])("refuses %s as an integer", (text) => {
    expect(Schema.decodeUnknownEither(Json.Integer)(Json.parse(text))._tag).toBe("Left")
  })
})

describe("the fee file", () => {
  const entry = `{ "currency": "${ETH}",\r\n "amount": 9007199254740993 }`
  const text = `{ "1": [${entry}] }\r\n`
  const utf16 = (source: string) => Buffer.from(source, "utf16le")

  it("reads the same however it was saved", () => {
    const marked = `\uFEFF${text}`
    for (const bytes of [Buffer.from(text), Buffer.from(marked), utf16(text), utf16(marked), utf16(marked).swap16()]) {
      expect(Either.getOrThrow(FeeFile.parse(bytes))).toMatchObject([{ currency: ETH, amount: 2n ** 53n + 1n }])
    }
  })

  it.each([
    [`{"1": [${entry}, ${entry}]}`, "listed twice"],
    [`{"1": [{"currency": "${ETH}", "amount": 0}]}`, "1.0.amount"],
    ['{"1": [{"currency": "ETH", "amount": 1}]}', "1.0.currency"],
    ["", "JSON"],
  ])("says what is wrong with %j", (source, complaint) => {
    expect(Either.getOrThrow(Either.flip(FeeFile.parse(Buffer.from(source))))).toContain(complaint)
  })
})
