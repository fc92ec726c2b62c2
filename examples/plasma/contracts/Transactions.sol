// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

import "./Rlp.sol";

uint256 constant BLOCK_INTERVAL = 1000;
uint256 constant BLOCK_OFFSET = 1e9;
uint256 constant TX_OFFSET = 1e4;
uint256 constant MAX_SLOTS = 4;

struct Output {
    address owner;
    address token;
    uint256 amount;
}

struct Transaction {
    uint256[MAX_SLOTS] inputs;
    Output[MAX_SLOTS] outputs;
    uint256 inputCount;
    uint256 outputCount;
    bytes32 metadata;
}

/// Decodes payments and fee claims, and hashes payments as EIP-712 does.
library Transactions {
    using Rlp for Rlp.Reader;

    uint256 private constant PAYMENT = 1;
    uint256 private constant FEE_CLAIM = 3;
    bytes32 private constant INPUT_TYPE = keccak256("Input(uint256 blknum,uint256 txindex,uint256 oindex)");
    bytes32 private constant OUTPUT_TYPE =
        keccak256("Output(uint256 outputType,bytes20 outputGuard,address currency,uint256 amount)");
    bytes32 private constant TRANSACTION_TYPE = keccak256(
        "Transaction(uint256 txType,Input input0,Input input1,Input input2,Input input3,"
        "Output output0,Output output1,Output output2,Output output3,uint256 txData,bytes32 metadata)"
        "Input(uint256 blknum,uint256 txindex,uint256 oindex)"
        "Output(uint256 outputType,bytes20 outputGuard,address currency,uint256 amount)"
    );

    /// A fee claim comes back with no inputs, and with its nonce as the metadata.
    function decode(bytes memory data) internal pure returns (Transaction memory decoded) {
        Rlp.Reader memory reader = Rlp.Reader(data, 0);
        require(reader.enter() == data.length, Rlp.MalformedTransaction());
        uint256 kind = reader.integer();
        require(kind == PAYMENT || kind == FEE_CLAIM, Rlp.MalformedTransaction());
        if (kind == PAYMENT) readInputs(reader, decoded);
        readOutputs(reader, decoded, kind == PAYMENT ? 1 : 2);
        require(kind == FEE_CLAIM ? decoded.outputCount == 1 : reader.integer() == 0, Rlp.MalformedTransaction());
        decoded.metadata = bytes32(reader.word(32));
        reader.leave(data.length);
    }

    function structHash(Transaction memory self) internal pure returns (bytes32) {
        bytes32[2 * MAX_SLOTS] memory slots;
        for (uint256 i; i < MAX_SLOTS; i++) {
            (uint256 input, Output memory output) = (self.inputs[i], self.outputs[i]);
            slots[i] = keccak256(
                abi.encode(INPUT_TYPE, input / BLOCK_OFFSET, (input % BLOCK_OFFSET) / TX_OFFSET, input % TX_OFFSET)
            );
            slots[MAX_SLOTS + i] = keccak256(
                abi.encode(OUTPUT_TYPE, i < self.outputCount ? 1 : 0, bytes20(output.owner), output.token, output.amount)
            );
        }
        return keccak256(abi.encode(TRANSACTION_TYPE, PAYMENT, slots, 0, self.metadata));
    }

    function readInputs(Rlp.Reader memory reader, Transaction memory into) private pure {
        uint256 end = reader.enter();
        while (reader.at < end && into.inputCount < MAX_SLOTS) {
            uint256 position = reader.word(32);
            require(position != 0, Rlp.MalformedTransaction());
            into.inputs[into.inputCount++] = position;
        }
        reader.leave(end);
    }

    function readOutputs(Rlp.Reader memory reader, Transaction memory into, uint256 outputType) private pure {
        uint256 end = reader.enter();
        do {
            uint256 outputEnd = reader.enter();
            require(reader.integer() == outputType && reader.enter() == outputEnd, Rlp.MalformedTransaction());
            Output memory output = into.outputs[into.outputCount++];
            output.owner = address(uint160(reader.word(20)));
            output.token = address(uint160(reader.word(20)));
            output.amount = reader.integer();
            require(output.owner != address(0) && output.amount != 0, Rlp.MalformedTransaction());
            reader.leave(outputEnd);
        } while (reader.at < end && into.outputCount < MAX_SLOTS);
        reader.leave(end);
    }
}
