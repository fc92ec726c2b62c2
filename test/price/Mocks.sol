// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

/// Answers as a Chainlink feed, as Binance's registry for BNB, and as Pyth for the id 1.
contract Feed {
    struct Update { int64 price; uint64 conf; int32 expo; uint256 publishTime; }

    int256 answer;
    int32 scale;
    uint256 time;

    /// The answer has `places` decimals, and is dated `age` seconds before this block.
    function set(int256 value, int32 places, int256 age) external {
        (answer, scale, time) = (value, places, uint256(int256(block.timestamp) - age));
    }

    function decimals() public view returns (uint8) {
        return uint8(uint32(scale));
    }

    function latestRoundData() public view returns (uint80, int256, uint256, uint256, uint80) {
        require(time != 0, "no data");
        return (2, answer, time, time, 1);
    }

    modifier listed(string calldata base, string calldata quote) {
        require(keccak256(abi.encode(base, quote)) == keccak256(abi.encode("BNB", "USD")), "not listed");
        _;
    }

    function decimalsByName(string calldata base, string calldata quote) external view listed(base, quote) returns (uint8) {
        return decimals();
    }

    function latestRoundDataByName(string calldata base, string calldata quote)
        external view listed(base, quote) returns (uint80, int256, uint256, uint256, uint80)
    {
        return latestRoundData();
    }

    function getPriceUnsafe(bytes32 id) external view returns (Update memory) {
        require(uint256(id) == 1, "not listed");
        return Update(int64(answer), 5, -scale, time);
    }
}
