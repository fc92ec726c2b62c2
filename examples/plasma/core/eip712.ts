/**
 * The digest that owners sign. The struct is fixed, so its type hashes and unused slots are hashed once: viem's
 * `hashTypedData` does that for every payment, which costs a good part of a signature recovery.
 */
import { concatHex, type Hex, keccak256, stringToHex, zeroAddress } from "viem"
import * as Position from "./position.js"
import { MAX_SLOTS, type Output, type Payment, types } from "./transaction.js"

const SALT = "0xfad5c7f626d80f9256ef01929f3beb96e058b8b4b0e3fe52d84f054c0e2a7a83"
const INPUT = "Input(uint256 blknum,uint256 txindex,uint256 oindex)"
const OUTPUT = "Output(uint256 outputType,bytes20 outputGuard,address currency,uint256 amount)"
const SLOTS = Array.from({ length: MAX_SLOTS }, (_, at) => at)
const FIELDS = [...SLOTS.map((at) => `Input input${at}`), ...SLOTS.map((at) => `Output output${at}`)].join(",")

const hashText = (text: string): Hex => keccak256(stringToHex(text))
const hashWords = (...words: ReadonlyArray<Hex | bigint | number>): Hex =>
  keccak256(
    `0x${words.map((word) => (typeof word === "string" ? word.slice(2) : word.toString(16)).padStart(64, "0")).join("")}`,
  )

const DOMAIN_TYPE = hashText("EIP712Domain(string name,string version,address verifyingContract,bytes32 salt)")
const TRANSACTION_TYPE = hashText(
  `Transaction(uint256 txType,${FIELDS},uint256 txData,bytes32 metadata)${INPUT}${OUTPUT}`,
)
const [INPUT_TYPE, OUTPUT_TYPE] = [hashText(INPUT), hashText(OUTPUT)]

const hashInput = (position: Position.Position): Hex => hashWords(INPUT_TYPE, ...Position.parts(position))
const hashOutput = ({ owner, currency, amount }: Output, type: number): Hex =>
  hashWords(OUTPUT_TYPE, type, owner.padEnd(66, "0") as Hex, currency, amount)

const NO_INPUT = hashInput(0n)
const NO_OUTPUT = hashOutput({ owner: zeroAddress, currency: zeroAddress, amount: 0n }, 0)

/** The domain separator of a root chain contract. It holds no chain id. */
export const domain = (contract: Hex): Hex =>
  hashWords(DOMAIN_TYPE, hashText("OMG Network"), hashText("1"), contract, SALT)

/** What the owner of each input signs. */
export const digest = (domainSeparator: Hex, tx: Payment): Hex => {
  const inputs = tx.inputs.map(hashInput)
  const outputs = tx.outputs.map((output) => hashOutput(output, types.paymentOutput))
  const slots = [...SLOTS.map((at) => inputs[at] ?? NO_INPUT), ...SLOTS.map((at) => outputs[at] ?? NO_OUTPUT)]
  const struct = hashWords(TRANSACTION_TYPE, types.payment, ...slots, 0, tx.metadata)
  return keccak256(concatHex(["0x1901", domainSeparator, struct]))
}
