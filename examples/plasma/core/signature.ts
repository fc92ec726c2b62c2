/** Signs payments and recovers their signers, with the curve library under viem. viem's own functions are async. */
import { secp256k1 } from "@noble/curves/secp256k1"
import * as Either from "effect/Either"
import { type Hex, keccak256 } from "viem"
import * as Decode from "./decode.js"
import * as Eip712 from "./eip712.js"
import * as Transaction from "./transaction.js"

/** The last byte for each parity. The contract takes no other, so nobody could challenge with a v of 0 or 1. */
const V = ["1b", "1c"]

/** Signs with one key for each input. */
export const sign = (domain: Hex, tx: Transaction.Payment, keys: ReadonlyArray<Hex>): Transaction.Signed => {
  const digest = Eip712.digest(domain, tx).slice(2)
  const sigs = keys.map((key) => secp256k1.sign(digest, key.slice(2)))
  return Transaction.withSignatures(
    tx,
    sigs.map((sig): Hex => `0x${sig.toCompactHex()}${V[sig.recovery]}`),
  )
}

const signerOf = (digest: Hex, sig: Hex): Hex => {
  const signature = secp256k1.Signature.fromCompact(sig.slice(2, -2)).addRecoveryBit(V.indexOf(sig.slice(-2)))
  const publicKey = signature.recoverPublicKey(digest.slice(2)).toRawBytes(false)
  return `0x${keccak256(publicKey.subarray(1)).slice(26)}`
}

/** An owner of several inputs repeats one signature, which is recovered once. */
const signersOf = (digest: Hex, sigs: ReadonlyArray<Hex>): ReadonlyArray<Hex> => {
  const signers: Array<Hex> = []
  for (const sig of sigs) signers.push(signers[sigs.indexOf(sig)] ?? signerOf(digest, sig))
  return signers
}

/** Decodes signed bytes and finds the signers: all of the stateless checks. */
export const recover = (domain: Hex, bytes: Hex): Either.Either<Transaction.Recovered, Decode.StatelessError> =>
  Either.flatMap(Decode.signed(bytes), (signed) => {
    const { tx, sigs } = signed
    return Either.try({
      try: () => ({ ...signed, signers: tx._tag === "Payment" ? signersOf(Eip712.digest(domain, tx), sigs) : [] }),
      catch: (): Decode.StatelessError => "signature_corrupt",
    })
  })
