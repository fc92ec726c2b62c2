// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

import "./Vault.sol";

/// Exits of payments that may be in no block, or in a withheld one. A canonical payment pays its piggybacked outputs,
/// and any other its piggybacked inputs.
abstract contract InFlightExits is Vault {
    enum Claim {
        None,
        Piggybacked,
        Closed
    }

    struct Slot {
        Claim claim;
        uint256 position;
        bytes32 outputId;
        Output output;
    }

    struct InFlightExit {
        bytes32 txHash;
        uint64 startedAt;
        bool canonical;
        /// Set when the first token is processed, so that all tokens see one verdict.
        bool decided;
        uint8 processedTokens;
        address bondOwner;
        uint256 youngestInput;
        /// The position of the oldest payment shown. 0: no challenge yet. The maximum: one that is in no block.
        uint256 oldestCompetitor;
        address[] tokens;
        /// The inputs, then the outputs.
        Slot[2 * MAX_SLOTS] slots;
    }

    /// A signed payment, and which of its inputs is the disputed output.
    struct Spend {
        bytes txBytes;
        uint16 inputIndex;
        bytes witness;
    }

    uint256 private constant EXIT_BOND = 0.037 ether;
    uint256 private constant PIGGYBACK_BOND = 0.028 ether;

    mapping(uint160 exitId => InFlightExit) private inFlight;

    event InFlightExitStarted(address indexed initiator, bytes32 indexed txHash, bytes inFlightTx, bytes[] witnesses);
    event InFlightExitInputPiggybacked(bytes32 indexed txHash, uint16 index);
    event InFlightExitOutputPiggybacked(bytes32 indexed txHash, uint16 index);
    event InFlightExitChallenged(bytes32 indexed txHash, uint256 position);
    event InFlightExitChallengeResponded(bytes32 indexed txHash, uint256 position);
    event InFlightExitInputBlocked(bytes32 indexed txHash, uint16 index);
    event InFlightExitOutputBlocked(bytes32 indexed txHash, uint16 index);
    event InFlightExitInputWithdrawn(bytes32 indexed txHash, uint16 index);
    event InFlightExitOutputWithdrawn(bytes32 indexed txHash, uint16 index);
    event InFlightExitFinalized(bytes32 indexed txHash, bool canonical);
    event InFlightExitDeleted(bytes32 indexed txHash);

    error BadInputs();
    error Overspent();
    error WrongPhase();
    error AlreadyPiggybacked();
    error NotPiggybacked();
    error SameTransaction();
    error NotOlder();

    /// Takes, for each input, the transaction that made it, that one's proof, and the owner's signature.
    function startInFlightExit(bytes memory inFlightTx, bytes[] memory inputTxs, bytes[] memory proofs, bytes[] memory witnesses)
        external
        payable
        guarded
    {
        require(msg.value == EXIT_BOND, WrongBond());
        Transaction memory payment = Transactions.decode(inFlightTx);
        require(inputTxs.length == payment.inputCount, BadInputs());
        require(proofs.length == payment.inputCount && witnesses.length == payment.inputCount, BadInputs());
        InFlightExit storage exit = inFlight[idOf(keccak256(inFlightTx))];
        require(exit.startedAt == 0, ExitExists());
        exit.txHash = keccak256(inFlightTx);
        (exit.startedAt, exit.canonical, exit.bondOwner) = (uint64(block.timestamp), true, msg.sender);
        for (uint256 i; i < payment.inputCount; i++) {
            addInput(exit, i, payment.inputs[i], inputTxs[i], proofs[i]);
            requireSpend(payment, i, payment.inputs[i], exit.slots[i].output.owner, witnesses[i]);
        }
        for (uint256 i; i < payment.outputCount; i++) addOutput(exit, i, payment.outputs[i]);
        emit InFlightExitStarted(msg.sender, exit.txHash, inFlightTx, witnesses);
    }

    function piggybackInFlightExitOnInput(bytes32 txHash, uint16 index) external payable guarded {
        piggyback(txHash, checked(index));
        emit InFlightExitInputPiggybacked(txHash, index);
    }

    function piggybackInFlightExitOnOutput(bytes32 txHash, uint16 index) external payable guarded {
        piggyback(txHash, MAX_SLOTS + checked(index));
        emit InFlightExitOutputPiggybacked(txHash, index);
    }

    /// Shows another spend of an input. Its position is 0 if it is in no block. The oldest competitor wins the bond.
    function challengeInFlightExitNotCanonical(
        bytes32 txHash,
        uint16 index,
        Spend memory competitor,
        uint256 position,
        bytes memory proof
    ) external guarded {
        InFlightExit storage exit = started(txHash);
        require(inFirstPhase(exit), WrongPhase());
        requireOtherSpend(exit, index, competitor);
        if (position == 0) position = type(uint256).max;
        else position = provenPosition(competitor.txBytes, position, proof);
        require(exit.oldestCompetitor == 0 || position < exit.oldestCompetitor, NotOlder());
        (exit.oldestCompetitor, exit.canonical, exit.bondOwner) = (position, false, msg.sender);
        emit InFlightExitChallenged(txHash, position);
    }

    /// Proves, in the second phase, that the payment is in a block ahead of every competitor.
    function respondToNonCanonicalChallenge(bytes memory inFlightTx, uint256 position, bytes memory proof)
        external
        guarded
    {
        InFlightExit storage exit = started(keccak256(inFlightTx));
        require(!inFirstPhase(exit) && !exit.decided, WrongPhase());
        position = provenPosition(inFlightTx, position, proof);
        require(position < exit.oldestCompetitor, NotOlder());
        (exit.oldestCompetitor, exit.canonical, exit.bondOwner) = (position, true, msg.sender);
        emit InFlightExitChallengeResponded(exit.txHash, position);
    }

    function challengeInFlightExitInputSpent(bytes32 txHash, uint16 index, Spend memory spend) external guarded {
        InFlightExit storage exit = started(txHash);
        requireOtherSpend(exit, index, spend);
        close(exit.slots[index], msg.sender);
        emit InFlightExitInputBlocked(txHash, index);
    }

    /// An output can be spent only once it has a position, so this proves where the payment is.
    function challengeInFlightExitOutputSpent(bytes memory inFlightTx, uint256 utxoPos, bytes memory proof, Spend memory spend)
        external
        guarded
    {
        InFlightExit storage exit = started(keccak256(inFlightTx));
        address owner = provenOutput(inFlightTx, utxoPos, proof).owner;
        requireSpend(Transactions.decode(spend.txBytes), spend.inputIndex, utxoPos, owner, spend.witness);
        close(exit.slots[MAX_SLOTS + (utxoPos % TX_OFFSET)], msg.sender);
        emit InFlightExitOutputBlocked(exit.txHash, uint16(utxoPos % TX_OFFSET));
    }

    /// An exit that nobody piggybacked is in no queue. This frees its bond.
    function deleteNonPiggybackedInFlightExit(bytes32 txHash) external guarded {
        InFlightExit storage exit = started(txHash);
        require(!inFirstPhase(exit), WrongPhase());
        require(exit.tokens.length == 0, AlreadyPiggybacked());
        remove(exit);
        emit InFlightExitDeleted(txHash);
    }

    function processInFlightExit(uint160 exitId, address token) internal override {
        InFlightExit storage exit = inFlight[exitId];
        if (!exit.decided) decide(exit, exitId);
        for (uint16 i; i < 2 * MAX_SLOTS; i++) {
            Slot storage slot = exit.slots[i];
            if (slot.claim != Claim.Piggybacked || slot.output.token != token) continue;
            close(slot, slot.output.owner);
            if (exit.canonical != (i >= MAX_SLOTS) || finalizedBy[slot.outputId] != 0) continue;
            finalizedBy[slot.outputId] = WITHDRAWN;
            pay(token, slot.output.owner, slot.output.amount);
            if (exit.canonical) emit InFlightExitOutputWithdrawn(exit.txHash, i - uint16(MAX_SLOTS));
            else emit InFlightExitInputWithdrawn(exit.txHash, i);
        }
        if (++exit.processedTokens < exit.tokens.length) return;
        emit InFlightExitFinalized(exit.txHash, exit.canonical);
        remove(exit);
    }

    /// A payment whose input has left by another exit is not canonical. One that is canonical uses up its inputs.
    function decide(InFlightExit storage exit, uint160 exitId) private {
        exit.decided = true;
        for (uint256 i; i < MAX_SLOTS && exit.slots[i].position != 0; i++) {
            uint160 by = finalizedBy[exit.slots[i].outputId];
            if (by != 0 && by != exitId) exit.canonical = false;
        }
        if (!exit.canonical) return;
        for (uint256 i; i < MAX_SLOTS && exit.slots[i].position != 0; i++) finalizedBy[exit.slots[i].outputId] = exitId;
    }

    function addInput(InFlightExit storage exit, uint256 index, uint256 position, bytes memory txBytes, bytes memory proof)
        private
    {
        Slot storage slot = exit.slots[index];
        (slot.position, slot.output) = (position, provenOutput(txBytes, position, proof));
        slot.outputId = outputIdOf(uniqueHash(txBytes, position), position % TX_OFFSET);
        for (uint256 i; i < index; i++) require(exit.slots[i].outputId != slot.outputId, BadInputs());
        if (position > exit.youngestInput) exit.youngestInput = position;
    }

    function addOutput(InFlightExit storage exit, uint256 index, Output memory output) private {
        Slot storage slot = exit.slots[MAX_SLOTS + index];
        (slot.outputId, slot.output) = (outputIdOf(exit.txHash, index), output);
        uint256[2] memory sums;
        for (uint256 i; i <= MAX_SLOTS + index; i++) {
            if (exit.slots[i].output.token == output.token) sums[i / MAX_SLOTS] += exit.slots[i].output.amount;
        }
        require(sums[1] <= sums[0], Overspent());
    }

    function piggyback(bytes32 txHash, uint256 index) private {
        require(msg.value == PIGGYBACK_BOND, WrongBond());
        InFlightExit storage exit = started(txHash);
        Slot storage slot = exit.slots[index];
        require(inFirstPhase(exit), WrongPhase());
        require(slot.output.owner == msg.sender, NotOwner());
        require(slot.claim == Claim.None, AlreadyPiggybacked());
        slot.claim = Claim.Piggybacked;
        address token = slot.output.token;
        for (uint256 i; i < exit.tokens.length; i++) {
            if (exit.tokens[i] == token) return;
        }
        exit.tokens.push(token);
        enqueue(token, exitableAfterBlock(exit.youngestInput), exit.youngestInput, idOf(txHash));
    }

    function close(Slot storage slot, address bondWinner) private {
        require(slot.claim == Claim.Piggybacked, NotPiggybacked());
        slot.claim = Claim.Closed;
        pay(address(0), bondWinner, PIGGYBACK_BOND);
    }

    function remove(InFlightExit storage exit) private {
        address bondOwner = exit.bondOwner;
        delete inFlight[idOf(exit.txHash)];
        pay(address(0), bondOwner, EXIT_BOND);
    }

    function requireOtherSpend(InFlightExit storage exit, uint16 index, Spend memory spend) private view {
        Slot storage slot = exit.slots[checked(index)];
        require(keccak256(spend.txBytes) != exit.txHash, SameTransaction());
        requireSpend(Transactions.decode(spend.txBytes), spend.inputIndex, slot.position, slot.output.owner, spend.witness);
    }

    function provenPosition(bytes memory txBytes, uint256 position, bytes memory proof) private view returns (uint256) {
        requireIncluded(txBytes, position, proof);
        return position - (position % TX_OFFSET);
    }

    function started(bytes32 txHash) private view returns (InFlightExit storage exit) {
        exit = inFlight[idOf(txHash)];
        require(exit.startedAt != 0 && exit.txHash == txHash, NoSuchExit());
    }

    function inFirstPhase(InFlightExit storage exit) private view returns (bool) {
        return block.timestamp < exit.startedAt + minExitPeriod / 2;
    }

    function checked(uint16 index) private pure returns (uint256) {
        require(index < MAX_SLOTS, NoSuchOutput());
        return index;
    }

    function idOf(bytes32 txHash) private pure returns (uint160) {
        return uint160(uint256(txHash) >> 105) | IN_FLIGHT_BIT;
    }
}
