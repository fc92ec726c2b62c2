// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

import "./Vault.sol";

/// Exits of outputs that are in a block. The contract cannot tell whether one is spent: watchers must say so.
abstract contract StandardExits is Vault {
    struct StandardExit {
        bool exitable;
        uint256 utxoPos;
        bytes32 outputId;
        Output output;
    }

    struct StartArgs {
        uint256 utxoPos;
        bytes rlpOutputTx;
        bytes outputTxInclusionProof;
    }

    struct ChallengeArgs {
        uint160 exitId;
        bytes exitingTx;
        bytes challengeTx;
        uint16 inputIndex;
        bytes witness;
        bytes32 senderData;
    }

    uint256 private constant BOND = 0.014 ether;

    mapping(uint160 exitId => StandardExit) private exits;

    event ExitStarted(
        address indexed owner, uint160 exitId, uint256 utxoPos, address token, uint256 amount, uint256 exitableAt, bytes outputTx
    );
    event ExitChallenged(uint256 indexed utxoPos);
    event ExitFinalized(uint160 indexed exitId, uint256 utxoPos);
    event ExitOmitted(uint160 indexed exitId, uint256 utxoPos);

    error OutputFinalized();
    error WrongSender();

    function isExitable(uint160 exitId) external view returns (bool) {
        return exits[exitId].exitable;
    }

    function startStandardExit(StartArgs memory args) external payable guarded {
        require(msg.value == BOND, WrongBond());
        uint256 position = args.utxoPos;
        Output memory output = provenOutput(args.rlpOutputTx, position, args.outputTxInclusionProof);
        require(output.owner == msg.sender, NotOwner());
        bytes32 hash = uniqueHash(args.rlpOutputTx, position);
        uint160 exitId = uint160((uint256(hash) >> 105) | ((position % TX_OFFSET) << 152));
        bytes32 outputId = outputIdOf(hash, position % TX_OFFSET);
        require(exits[exitId].utxoPos == 0, ExitExists());
        require(finalizedBy[outputId] == 0, OutputFinalized());
        exits[exitId] = StandardExit(true, position, outputId, output);
        uint256 exitableAt = isDeposit(position) ? block.timestamp + minExitPeriod : exitableAfterBlock(position);
        enqueue(output.token, exitableAt, position, exitId);
        emit ExitStarted(msg.sender, exitId, position, output.token, output.amount, exitableAt, args.rlpOutputTx);
    }

    /// Any signed spend will do, in a block or not. The challenger gets the bond.
    function challengeStandardExit(ChallengeArgs memory args) external guarded {
        require(args.senderData == keccak256(abi.encodePacked(msg.sender)), WrongSender());
        StandardExit storage exit = exits[args.exitId];
        uint256 position = exit.utxoPos;
        require(exit.exitable, NoSuchExit());
        require(outputIdOf(uniqueHash(args.exitingTx, position), position % TX_OFFSET) == exit.outputId, NoSuchOutput());
        requireSpend(Transactions.decode(args.challengeTx), args.inputIndex, position, exit.output.owner, args.witness);
        exit.exitable = false;
        emit ExitChallenged(position);
        pay(address(0), msg.sender, BOND);
    }

    function processStandardExit(uint160 exitId) internal override {
        StandardExit memory exit = exits[exitId];
        delete exits[exitId];
        if (exit.exitable) pay(address(0), exit.output.owner, BOND);
        if (!exit.exitable || finalizedBy[exit.outputId] != 0) {
            emit ExitOmitted(exitId, exit.utxoPos);
            return;
        }
        finalizedBy[exit.outputId] = WITHDRAWN;
        pay(exit.output.token, exit.output.owner, exit.output.amount);
        emit ExitFinalized(exitId, exit.utxoPos);
    }
}
