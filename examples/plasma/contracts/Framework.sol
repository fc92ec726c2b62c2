// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

import "./Heap.sol";
import "./Merkle.sol";
import "./Transactions.sol";

/// The roots of the child blocks, the exit queues, and the checks that both kinds of exit share.
abstract contract Framework {
    using Heap for uint256[];

    struct Block {
        bytes32 root;
        uint256 timestamp;
    }

    /// An output that was paid out. Any other mark in `finalizedBy` is the in-flight exit that spent it.
    uint160 internal constant WITHDRAWN = type(uint160).max;
    uint160 internal constant IN_FLIGHT_BIT = 1 << 151;

    address public immutable authority;
    uint256 public immutable minExitPeriod;
    bytes32 private immutable domainSeparator;

    bool public isChildChainActivated;
    uint256 public nextChildBlock = BLOCK_INTERVAL;
    uint256 private nextDeposit = 1;
    mapping(uint256 blknum => Block) public blocks;
    mapping(bytes32 outputId => uint160) internal finalizedBy;
    mapping(address token => bool) private hasQueue;
    /// Each element is exitableAt (42 bits), the position of a transaction (54 bits) and an exit id (160 bits).
    mapping(address token => uint256[]) private queues;
    bool private transient entered;

    event BlockSubmitted(uint256 blknum, bytes32 root, uint256 timestamp);
    event ProcessedExitsNum(uint256 processedNum, uint256 vaultId, address token);

    error NotAuthority();
    error NotActivated();
    error AlreadyActivated();
    error TooManyDeposits();
    error Reentered();
    error WrongBond();
    error WrongVault();
    error NoExitQueue();
    error QueueExists();
    error EmptyQueue();
    error NotTopExit();
    error NotIncluded();
    error NoSuchOutput();
    error NotSpent();
    error BadWitness();
    error NotOwner();
    error ExitExists();
    error NoSuchExit();

    modifier guarded() {
        require(!entered, Reentered());
        entered = true;
        _;
        entered = false;
    }

    constructor(address authority_, uint256 minExitPeriod_) {
        (authority, minExitPeriod) = (authority_, minExitPeriod_);
        domainSeparator = keccak256(
            abi.encode(
                keccak256("EIP712Domain(string name,string version,address verifyingContract,bytes32 salt)"),
                keccak256("OMG Network"),
                keccak256("1"),
                address(this),
                0xfad5c7f626d80f9256ef01929f3beb96e058b8b4b0e3fe52d84f054c0e2a7a83
            )
        );
    }

    /// Uses up the authority's nonce 0, so that block n x 1000 is submitted with nonce n.
    function activateChildChain() external {
        require(msg.sender == authority, NotAuthority());
        require(!isChildChainActivated, AlreadyActivated());
        isChildChainActivated = true;
    }

    function submitBlock(bytes32 root) external {
        require(msg.sender == authority, NotAuthority());
        require(isChildChainActivated, NotActivated());
        uint256 blknum = nextChildBlock;
        blocks[blknum] = Block(root, block.timestamp);
        (nextChildBlock, nextDeposit) = (blknum + BLOCK_INTERVAL, 1);
        emit BlockSubmitted(blknum, root, block.timestamp);
    }

    function nextDepositBlock() public view returns (uint256) {
        return nextChildBlock - BLOCK_INTERVAL + nextDeposit;
    }

    function hasExitQueue(uint256 vaultId, address token) public view returns (bool) {
        require(vaultId == (token == address(0) ? 1 : 2), WrongVault());
        return hasQueue[token];
    }

    function addExitQueue(uint256 vaultId, address token) external {
        require(!hasExitQueue(vaultId, token), QueueExists());
        hasQueue[token] = true;
    }

    /// Settles the exits that are due, oldest first. A `topExitId` other than 0 must be the first in the queue.
    function processExits(uint256 vaultId, address token, uint160 topExitId, uint256 maxExitsToProcess) external guarded {
        require(hasExitQueue(vaultId, token), NoExitQueue());
        uint256[] storage queue = queues[token];
        require(queue.length > 0, EmptyQueue());
        require(topExitId == 0 || topExitId == uint160(queue[0]), NotTopExit());
        uint256 processed;
        for (; processed < maxExitsToProcess && queue.length > 0 && queue[0] >> 214 < block.timestamp; processed++) {
            uint160 exitId = uint160(queue[0]);
            queue.removeFirst();
            if (exitId & IN_FLIGHT_BIT == 0) processStandardExit(exitId);
            else processInFlightExit(exitId, token);
        }
        emit ProcessedExitsNum(processed, vaultId, token);
    }

    function processStandardExit(uint160 exitId) internal virtual;

    function processInFlightExit(uint160 exitId, address token) internal virtual;

    function addDepositBlock(bytes memory depositTx) internal returns (uint256 blknum) {
        require(isChildChainActivated, NotActivated());
        require(nextDeposit < BLOCK_INTERVAL, TooManyDeposits());
        blknum = nextDepositBlock();
        blocks[blknum] = Block(Merkle.rootOf(depositTx), block.timestamp);
        nextDeposit++;
    }

    function enqueue(address token, uint256 exitableAt, uint256 position, uint160 exitId) internal {
        require(hasQueue[token], NoExitQueue());
        queues[token].insert((exitableAt << 214) | ((position / TX_OFFSET) << 160) | exitId);
    }

    /// Two periods after the output's block, and never less than one from now.
    function exitableAfterBlock(uint256 position) internal view returns (uint256) {
        uint256 matured = blocks[position / BLOCK_OFFSET].timestamp + minExitPeriod;
        return (matured > block.timestamp ? matured : block.timestamp) + minExitPeriod;
    }

    function requireIncluded(bytes memory txBytes, uint256 position, bytes memory proof) internal view {
        bytes32 root = blocks[position / BLOCK_OFFSET].root;
        require(Merkle.proves(proof, txBytes, (position % BLOCK_OFFSET) / TX_OFFSET, root), NotIncluded());
    }

    function provenOutput(bytes memory txBytes, uint256 position, bytes memory proof)
        internal
        view
        returns (Output memory)
    {
        requireIncluded(txBytes, position, proof);
        Transaction memory decoded = Transactions.decode(txBytes);
        require(position % TX_OFFSET < decoded.outputCount, NoSuchOutput());
        return decoded.outputs[position % TX_OFFSET];
    }

    /// Requires that `owner` signed a payment that has `position` as its input of that index.
    function requireSpend(Transaction memory spender, uint256 index, uint256 position, address owner, bytes memory witness)
        internal
        view
    {
        require(index < spender.inputCount && spender.inputs[index] == position, NotSpent());
        require(witness.length == 65, BadWitness());
        bytes32 digest = keccak256(abi.encodePacked(hex"1901", domainSeparator, Transactions.structHash(spender)));
        (bytes32 r, bytes32 s) = abi.decode(witness, (bytes32, bytes32));
        require(ecrecover(digest, uint8(witness[64]), r, s) == owner, BadWitness());
    }

    function isDeposit(uint256 position) internal pure returns (bool) {
        return (position / BLOCK_OFFSET) % BLOCK_INTERVAL != 0;
    }

    /// Equal deposits have equal bytes, so their position tells them apart.
    function uniqueHash(bytes memory txBytes, uint256 position) internal pure returns (bytes32) {
        return isDeposit(position) ? keccak256(abi.encodePacked(txBytes, position)) : keccak256(txBytes);
    }

    function outputIdOf(bytes32 txHash, uint256 index) internal pure returns (bytes32) {
        return keccak256(abi.encode(txHash, index));
    }
}
