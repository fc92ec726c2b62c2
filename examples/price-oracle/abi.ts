/** What the example uses of Oracle.sol. */
import { parseAbi } from "viem"

/** The contract that is asked and answered. */
export const oracleAbi = parseAbi([
  "constructor(address reporter)",
  "event Requested(uint256 indexed id, string asset)",
  "event Answered(uint256 indexed id, uint256 price)",
  "function request(uint256 id, string asset)",
  "function answer(uint256 id, uint256 price)",
])

/** A mock price feed. */
export const feedAbi = parseAbi(["function set(int256 dollars, uint256 age)"])
