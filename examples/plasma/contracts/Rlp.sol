// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

/// Reads RLP front to back. Only the shortest encoding passes: a payment with two encodings would be its own competitor.
library Rlp {
    struct Reader {
        bytes data;
        uint256 at;
    }

    error MalformedTransaction();

    /// Enters a list, and returns the offset at which it ends.
    function enter(Reader memory self) internal pure returns (uint256) {
        uint256 prefix = take(self, 1);
        require(prefix >= 0xc0 && prefix <= 0xf9, MalformedTransaction());
        uint256 length = prefix < 0xf8 ? prefix - 0xc0 : take(self, prefix - 0xf7);
        require(prefix < 0xf8 || length >= (prefix == 0xf8 ? 56 : 256), MalformedTransaction());
        return self.at + length;
    }

    function leave(Reader memory self, uint256 end) internal pure {
        require(self.at == end, MalformedTransaction());
    }

    /// A string of exactly `length` bytes, from 2 to 32.
    function word(Reader memory self, uint256 length) internal pure returns (uint256) {
        require(take(self, 1) == 0x80 + length, MalformedTransaction());
        return take(self, length);
    }

    function integer(Reader memory self) internal pure returns (uint256 value) {
        uint256 prefix = take(self, 1);
        require(prefix != 0 && prefix <= 0xa0, MalformedTransaction());
        if (prefix <= 0x80) return prefix % 0x80;
        uint256 length = prefix - 0x80;
        value = take(self, length);
        require(value >= 0x80 && value >> (8 * (length - 1)) != 0, MalformedTransaction());
    }

    function take(Reader memory self, uint256 length) private pure returns (uint256 value) {
        (bytes memory data, uint256 offset) = (self.data, self.at);
        require(offset + length <= data.length, MalformedTransaction());
        assembly ("memory-safe") {
            value := shr(sub(256, mul(8, length)), mload(add(add(data, 32), offset)))
        }
        self.at = offset + length;
    }
}
