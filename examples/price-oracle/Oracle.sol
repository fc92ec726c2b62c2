// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

/// Takes requests for prices, and answers from one reporter.
contract Oracle {
    event Requested(uint256 indexed id, string asset);
    event Answered(uint256 indexed id, uint256 price);

    address immutable reporter;
    mapping(uint256 => bool) asked;

    constructor(address reporter_) {
        reporter = reporter_;
    }

    function request(uint256 id, string calldata asset) external {
        require(!asked[id], "the id is taken");
        asked[id] = true;
        emit Requested(id, asset);
    }

    /// A real oracle would refuse a second answer. This one takes it, so that the audit would see it.
    function answer(uint256 id, uint256 price) external {
        require(msg.sender == reporter, "not the reporter");
        require(asked[id], "no such request");
        emit Answered(id, price);
    }
}

/// A feed with Chainlink's interface, which anyone can set.
contract Feed {
    uint8 public constant decimals = 8;
    int256 answer;
    uint256 updatedAt;

    function set(int256 dollars, uint256 age) external {
        (answer, updatedAt) = (dollars * 1e8, block.timestamp - age);
    }

    function latestRoundData() external view returns (uint80, int256, uint256, uint256, uint80) {
        return (1, answer, updatedAt, updatedAt, 1);
    }
}
