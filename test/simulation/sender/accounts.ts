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
      const raw = serializeTransaction(fields, sign(keccak256(serializeTransaction(fields)), BigInt(number + 1)))
      const { nonce, to, gas, value = 0n, data = "0x", gasPrice, maxFeePerGas, maxPriorityFeePerGas } = fields
      const fees = { price: gasPrice ?? maxFeePerGas, tip: gasPrice ?? maxPriorityFeePerGas ?? 0n }
      chain.signed.set(raw, { hash: keccak256(raw), from: addressOf(number), nonce, to, gas, value, data, ...fees })
      return raw
    },
  })
