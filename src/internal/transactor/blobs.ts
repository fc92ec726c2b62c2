/** Blobs (EIP-4844): their options, their sidecars, and the form in which nodes take them. */
import * as Either from "effect/Either"
import type { Kzg } from "viem"
import { type Hex, readHex } from "../shared/hex.js"
import { type Checked, refuse } from "../shared/options.js"
import type { Viem } from "../shared/viem.js"
import { describe } from "../supervision/api.js"
import type { Sidecar, Transaction } from "./format.js"

/** The size of a blob, which is also the blob gas that it uses. */
export const BLOB_BYTES = 131_072
const MAX_BLOBS = 6

const INFINITY: Hex = `0xc0${"00".repeat(47)}`

/** A blob of zeros. Its commitment and its proof are the point at infinity in any setup, so it takes no KZG library. */
const EMPTY: Sidecar = { blob: `0x${"00".repeat(BLOB_BYTES)}`, commitment: INFINITY, proof: INFINITY }

/** Checks the blobs of a send. */
export const check = (option: string, blobs: ReadonlyArray<Hex | Uint8Array>): Checked<ReadonlyArray<Hex>> => {
  if (!Array.isArray(blobs) || blobs.length === 0 || blobs.length > MAX_BLOBS) {
    return refuse(option, `give a list of 1 to ${MAX_BLOBS} blobs.`)
  }
  return Either.all(
    Array.from(blobs, (blob, at) => {
      const hex = readHex(
        blob instanceof Uint8Array ? `0x${Buffer.from(blob).toString("hex")}` : blob,
        2 + 2 * BLOB_BYTES,
      )
      return hex ? Either.right(hex) : refuse(`${option}[${at}]`, `a blob has ${BLOB_BYTES} bytes. Use viem's toBlobs.`)
    }),
  )
}

/** Has the user's KZG library commit to blobs, and prove that. */
export const commit = (
  viem: Viem,
  blobs: ReadonlyArray<Hex>,
  kzg: Kzg | undefined,
): Checked<ReadonlyArray<Sidecar>> => {
  const made = Either.try(() => {
    const given = { blobs, kzg: kzg as Kzg, to: "hex" } as const
    const commitments = viem.blobsToCommitments(given)
    return viem.toBlobSidecars({ blobs, commitments, proofs: viem.blobsToProofs({ ...given, commitments }), to: "hex" })
  })
  if (Either.isLeft(made)) return refuse("kzg", `it failed on these blobs: ${describe(made.left)}`)
  return made.right.every(({ commitment, proof }) => [commitment, proof].every((one) => one.length === INFINITY.length))
    ? Either.right(made.right)
    : refuse("kzg", "it must give commitments and proofs of 48 bytes, as a Uint8Array. Use viem's setupKzg.")
}

/** The blobs of the newest attempt. Nodes replace a blob transaction only with another, so its cancellation has one. */
export const sidecarsOf = ({
  offer,
  withdrawal,
  blobs,
}: Pick<Transaction, "offer" | "withdrawal" | "blobs">): ReadonlyArray<Sidecar> =>
  offer.blobPrice === undefined ? [] : withdrawal === undefined ? (blobs?.sidecars ?? []) : [EMPTY]

/** The hashes by which a transaction names its blobs. */
export const versionedHashes = (viem: Viem, sidecars: ReadonlyArray<Sidecar>): ReadonlyArray<Hex> =>
  sidecars.map(({ commitment }) => viem.commitmentToVersionedHash({ commitment }))

/** Signed bytes as they are broadcast: with the sidecars, which neither the signature nor the hash covers. */
export const withSidecars = (viem: Viem, raw: Hex, sidecars: ReadonlyArray<Sidecar>): Hex => {
  if (sidecars.length === 0) return raw
  const lists = (["blob", "commitment", "proof"] as const).map((part) => sidecars.map((one) => one[part]))
  return `0x03${viem.toRlp([viem.fromRlp(`0x${raw.slice(4)}`), ...lists]).slice(2)}`
}
