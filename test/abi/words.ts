import { Either } from "effect"
import { select } from "../../src/internal/abi/selection.js"

/** A number as one ABI word, without and with its prefix. */
export const word = (value: number | bigint) => BigInt.asUintN(256, BigInt(value)).toString(16).padStart(64, "0")
export const w = (value: number | bigint) => `0x${word(value)}`
export const addressOf = (value: number) => `0x${word(value).slice(24)}`

export const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
export const ERC20 = "event Transfer(address indexed from, address indexed to, uint256 value)"
export const ERC721 = "event Transfer(address indexed from, address indexed to, uint256 indexed tokenId)"

export const selected = (options) => Either.getOrThrowWith(select(options), (error) => error)
export const log = (topics, ...words) => ({ topics, data: `0x${words.join("")}` })
