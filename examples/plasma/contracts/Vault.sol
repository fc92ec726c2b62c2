// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

import "./Framework.sol";

interface Erc20 {
    function balanceOf(address owner) external view returns (uint256);
    function transfer(address to, uint256 amount) external returns (bool);
    function transferFrom(address from, address to, uint256 amount) external returns (bool);
}

/// Holds the ETH and the tokens of the child chain.
abstract contract Vault is Framework {
    uint256 private constant PAYOUT_GAS = 200_000;

    /// Payouts that failed. They wait here, so that no recipient can block a queue.
    mapping(address token => mapping(address owner => uint256)) public owed;

    event DepositCreated(address indexed depositor, uint256 indexed blknum, address indexed token, uint256 amount);

    error BadDeposit();
    error TransferFailed();

    /// Takes a payment with no inputs, no metadata and one output to the sender. Approve a token first.
    function deposit(bytes calldata depositTx) external payable guarded {
        Transaction memory decoded = Transactions.decode(depositTx);
        Output memory output = decoded.outputs[0];
        // A deposit's list has a header of two bytes, so its type is the third byte.
        require(depositTx[2] == 0x01 && decoded.inputCount == 0 && decoded.outputCount == 1, BadDeposit());
        require(decoded.metadata == 0 && msg.value == (output.token == address(0) ? output.amount : 0), BadDeposit());
        require(output.owner == msg.sender, NotOwner());
        if (output.token != address(0)) collect(Erc20(output.token), output.amount);
        emit DepositCreated(msg.sender, addDepositBlock(depositTx), output.token, output.amount);
    }

    /// Sends the caller's failed payouts to another address.
    function withdrawOwed(address token, address to) external guarded {
        uint256 amount = owed[token][msg.sender];
        delete owed[token][msg.sender];
        require(send(token, to, amount, gasleft()), TransferFailed());
    }

    function pay(address token, address to, uint256 amount) internal {
        if (!send(token, to, amount, PAYOUT_GAS)) owed[token][to] += amount;
    }

    /// The balance decides, since some tokens return nothing and some keep a fee.
    function collect(Erc20 token, uint256 amount) private {
        uint256 before = token.balanceOf(address(this));
        (bool ok,) = address(token).call(abi.encodeCall(Erc20.transferFrom, (msg.sender, address(this), amount)));
        require(ok && token.balanceOf(address(this)) == before + amount, TransferFailed());
    }

    function send(address token, address to, uint256 amount, uint256 gasLimit) private returns (bool ok) {
        if (token == address(0)) {
            assembly ("memory-safe") {
                ok := call(gasLimit, to, amount, 0, 0, 0, 0)
            }
            return ok;
        }
        bytes memory result;
        (ok, result) = token.call{gas: gasLimit}(abi.encodeCall(Erc20.transfer, (to, amount)));
        return ok && (result.length == 0 || bytes32(result) != 0);
    }
}
