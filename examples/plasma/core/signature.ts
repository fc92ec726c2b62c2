/** Signs payments and recovers their signers. These are Effects only because viem's curve functions are async. */
import * as Effect from "effect/Effect"
import { type Hex, keccak256, recoverPublicKey } from "viem"
import { sign as signDigest } from "viem/accounts"
import * as Decode from "./decode.js"
import * as Eip712 from "./eip712.js"
import * as Transaction from "./transaction.js"

/** Signs with one key for each input. */
export const sign = (
  domain: Hex,
  tx: Transaction.Payment,
  keys: ReadonlyArray<Hex>,
): Effect.Effect<Transaction.Signed> =>
  Effect.promise(async () => {
    const hash = Eip712.digest(domain, tx)
    const sigs = await Promise.all(keys.map((privateKey) => signDigest({ hash, privateKey, to: "hex" })))
    return Transaction.withSignatures(tx, sigs)
  })

/** viem also takes a v of 0 or 1. The contract does not, so nobody could challenge with such a signature. */
const hasContractV = (signature: Hex): boolean => signature.endsWith("1b") || signature.endsWith("1c")

const signersOf = async (hash: Hex, sigs: ReadonlyArray<Hex>): Promise<ReadonlyArray<Hex>> => {
  const known = new Map<Hex, Hex>()
  for (const signature of new Set(sigs)) {
    const publicKey = await recoverPublicKey({ hash, signature })
    known.set(signature, `0x${keccak256(`0x${publicKey.slice(4)}`).slice(26)}`)
  }
  return sigs.map((signature) => known.get(signature) as Hex)
}

/** Decodes signed bytes and finds the signers: all of the stateless checks. */
export const recover = (domain: Hex, bytes: Hex): Effect.Effect<Transaction.Recovered, Decode.StatelessError> =>
  Effect.flatMap(Decode.signed(bytes), (signed) => {
    const { tx, sigs } = signed
    if (tx._tag === "FeeClaim") return Effect.succeed({ ...signed, signers: [] })
    if (!sigs.every(hasContractV)) return Effect.fail("signature_corrupt" as const)
    return Effect.tryPromise({
      try: async () => ({ ...signed, signers: await signersOf(Eip712.digest(domain, tx), sigs) }),
      catch: () => "signature_corrupt" as const,
    })
  })
