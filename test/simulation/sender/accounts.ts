/** Accounts whose signatures are valid and cheap, and whose signers can be slow or fail. */
import { secp256k1 } from "@noble/curves/secp256k1"
import { keccak256, serializeTransaction, toHex } from "viem"
import { privateKeyToAddress, toAccount } from "viem/accounts"

const { n: ORDER, Gx: R } = secp256k1.CURVE

/** ECDSA with the secret nonce 1 needs no multiplication on the curve. It gives the key away, which is no loss here. */
const sign = (hash, secret) => {
  const s = (BigInt(hash) + R * secret) % ORDER
  const yParity = Number(s > ORDER / 2n)
  return { r: toHex(R), s: toHex(yParity ? ORDER - s : s, { size: 32 }), yParity, v: BigInt(27 + yParity) }
}

/** The public key behind each signature of the present run. */
const signers = new Map()
const publicKeys = []

/**
 * Runs a seed while the curve looks up the signer of what `accountOf` has signed. The sender recovers it from every
 * signature, which would take much of a run's time. Any other hash or signature is recovered as usual.
 */
export const withKnownSigners = async (run) => {
  const { prototype } = secp256k1.Signature as any
  const { recoverPublicKey } = prototype
  prototype.recoverPublicKey = function (hash) {
    return signers.get(`0x${hash} ${this.r} ${this.s} ${this.recovery}`) ?? recoverPublicKey.call(this, hash)
  }
  try {
    return await run()
  } finally {
    prototype.recoverPublicKey = recoverPublicKey
    signers.clear()
  }
}

const addresses = []

/** The address of the account with a number, in lower case. */
export const addressOf = (number) => {
  addresses[number] ??= privateKeyToAddress(toHex(number + 1, { size: 32 })).toLowerCase()
  return addresses[number]
}

/** A viem account. `before` may wait or throw. The chain learns who signed what, so that its nodes need not recover it. */
export const accountOf = (number, chain, before = async () => {}) =>
  toAccount({
    address: addressOf(number),
    signMessage: undefined,
    signTypedData: undefined,
    signTransaction: async (fields: any) => {
      await before()
      const [hash, secret] = [keccak256(serializeTransaction(fields)), BigInt(number + 1)]
      const signature = sign(hash, secret)
      publicKeys[number] ??= secp256k1.ProjectivePoint.fromPrivateKey(secret)
      signers.set(`${hash} ${R} ${BigInt(signature.s)} ${signature.yParity}`, publicKeys[number])
      const raw = serializeTransaction(fields, signature)
      const { nonce, to, gas, value = 0n, data = "0x", gasPrice, maxFeePerGas, maxPriorityFeePerGas } = fields
      const fees = { price: gasPrice ?? maxFeePerGas, tip: gasPrice ?? maxPriorityFeePerGas ?? 0n }
      chain.signed.set(raw, { hash: keccak256(raw), from: addressOf(number), nonce, to, gas, value, data, ...fees })
      return raw
    },
  })
