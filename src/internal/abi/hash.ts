/** The hashes that ABIs need, without loading viem. */
import { keccak_256 } from "@noble/hashes/sha3"
import { bytesToHex, hexToBytes, utf8ToBytes } from "@noble/hashes/utils"
import type { Hex } from "../shared/hex.js"

/** The Keccak-256 of text, as UTF-8. */
export const hashText = (text: string): Hex => `0x${bytesToHex(keccak_256(utf8ToBytes(text)))}`

/** The Keccak-256 of bytes. */
export const hashBytes = (bytes: Hex): Hex => `0x${bytesToHex(keccak_256(hexToBytes(bytes.slice(2))))}`

const CACHED_ADDRESSES = 8192

/** Makes a function that gives a lower-case address its EIP-55 letter case, and remembers recent answers. */
export const makeChecksum = (): ((address: Hex) => Hex) => {
  const cache = new Map<Hex, Hex>()
  return (address) => {
    const known = cache.get(address)
    if (known !== undefined) return known
    const digits = address.slice(2)
    const hash = hashText(digits)
    const result: Hex = `0x${digits.replace(/[a-f]/g, (letter, at: number) =>
      hash.charAt(at + 2) >= "8" ? letter.toUpperCase() : letter,
    )}`
    if (cache.size >= CACHED_ADDRESSES) cache.clear()
    cache.set(address, result)
    return result
  }
}
