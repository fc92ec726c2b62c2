// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

import "./StandardExits.sol";
import "./InFlightExits.sol";

/// The root chain side of the child chain. It is an example, and has not been audited.
contract RootChain is StandardExits, InFlightExits {
    constructor(address authority_, uint256 minExitPeriod_) Framework(authority_, minExitPeriod_) {}
}
