// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

/// Trees of depth 16, whose leaves and nodes are hashed with different prefixes.
library Merkle {
    uint256 private constant DEPTH = 16;

    function proves(bytes memory proof, bytes memory data, uint256 index, bytes32 root) internal pure returns (bool) {
        if (proof.length != 32 * DEPTH || index >> DEPTH != 0) return false;
        bytes32 hash = leaf(data);
        for (uint256 level; level < DEPTH; level++) {
            bytes32 sibling;
            assembly ("memory-safe") {
                sibling := mload(add(proof, mul(32, add(level, 1))))
            }
            hash = (index >> level) & 1 == 0 ? node(hash, sibling) : node(sibling, hash);
        }
        return hash == root;
    }

    /// The root of a tree that holds one leaf.
    function rootOf(bytes memory data) internal pure returns (bytes32 hash) {
        hash = leaf(data);
        bytes32 empty = leaf(new bytes(32));
        for (uint256 level; level < DEPTH; level++) (hash, empty) = (node(hash, empty), node(empty, empty));
    }

    function leaf(bytes memory data) private pure returns (bytes32) {
        return keccak256(abi.encodePacked(uint8(0), data));
    }

    function node(bytes32 left, bytes32 right) private pure returns (bytes32) {
        return keccak256(abi.encodePacked(uint8(1), left, right));
    }
}
