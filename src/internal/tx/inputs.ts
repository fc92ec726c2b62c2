/** Checks of the values that calls and transactions are given. */
import * as Either from "effect/Either"
import { makeChecksum } from "../abi/hash.js"
import type { Hex } from "../shared/hex.js"
import * as Options from "../shared/options.js"

/** An amount of wei or gas. */
export const amount = (option: string, value: bigint | number): Options.Checked<bigint> =>
  (typeof value === "bigint" || Number.isSafeInteger(value)) && value >= 0 && value < 2n ** 256n
    ? Either.right(BigInt(value))
    : Options.refuse(
        option,
        `${Options.quote(value)} is not an amount. Give a bigint of at least 0, as from parseEther.`,
      )

/** Whether an address in mixed case fails its EIP-55 checksum, as one with a wrong digit does. */
export const isMistyped = (address: string): boolean =>
  /[a-f]/.test(address) && /[A-F]/.test(address) && makeChecksum()(address.toLowerCase() as Hex) !== address

/** An address that money may go to, in lower case. */
export const recipient = (option: string, value: string): Options.Checked<Hex> =>
  Either.flatMap(Options.address(option, value), (address) =>
    isMistyped(value.trim())
      ? Options.refuse(option, `${Options.quote(value)} fails its checksum. Look for a wrong digit.`)
      : Either.right(address),
  )
