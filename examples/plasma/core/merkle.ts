/** The Merkle tree of a block: depth 16, over the unsigned transactions. */
import { concatHex, type Hex, keccak256, zeroHash } from "viem"

const DEPTH = 16

const leaf = (data: Hex): Hex => keccak256(concatHex(["0x00", data]))
const node = (left: Hex, right: Hex): Hex => keccak256(concatHex(["0x01", left, right]))

/** Climbs from the leaves to the root, and notes the siblings on one leaf's path. Unused subtrees are never built. */
const climb = (leaves: ReadonlyArray<Hex>, index: number): { root: Hex; siblings: ReadonlyArray<Hex> } => {
  const siblings: Array<Hex> = []
  let level = leaves.map(leaf)
  let unused = leaf(zeroHash)
  for (let depth = 0; depth < DEPTH; depth++) {
    siblings.push(level[(index >> depth) ^ 1] ?? unused)
    level = level.flatMap((left, at, all) => (at % 2 === 0 ? [node(left, all[at + 1] ?? unused)] : []))
    unused = node(unused, unused)
  }
  return { root: level[0] ?? unused, siblings }
}

/** The root over at most 65,536 leaves. It is also the block's hash. */
export const root = (leaves: ReadonlyArray<Hex>): Hex => climb(leaves, 0).root

/** The 16 siblings of a leaf, lowest first. */
export const proof = (leaves: ReadonlyArray<Hex>, index: number): Hex => concatHex(climb(leaves, index).siblings)
