/** The lists that a transaction may carry: an access list (EIP-2930), and authorizations (EIP-7702). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isRecord } from "effect/Predicate"
import { type Hex, readHex } from "../shared/hex.js"
import * as Options from "../shared/options.js"
import type { AccessList, Authorization } from "./format.js"

const each = <A>(
  option: string,
  list: unknown,
  check: (at: string, item: Readonly<Record<string, unknown>>) => Options.Checked<A>,
): Options.Checked<ReadonlyArray<A>> =>
  Array.isArray(list) && Array.from(list).every(isRecord)
    ? Either.all(list.map((item, at) => check(`${option}[${at}]`, item)))
    : Options.refuse(option, "give a list of objects, as viem takes it.")

/** Checks an access list. */
export const accessList = (option: string, list: unknown): Options.Checked<AccessList> =>
  each(option, list, (at, { address, storageKeys }) => {
    const keys = Array.isArray(storageKeys) ? Array.from(storageKeys, (key) => readHex(key, 66)) : [undefined]
    return Either.all({
      address: Options.address(`${at}.address`, address as string),
      storageKeys: keys.every((key) => key !== undefined)
        ? Either.right(keys)
        : Options.refuse(`${at}.storageKeys`, "give a list of slots, each 0x and 64 hex digits."),
    })
  })

const SIGN_IT = "Sign it with a viem account's signAuthorization."

const word = (option: string, value: unknown): Options.Checked<Hex> =>
  typeof value === "string" && /^0x[\da-f]{1,64}$/i.test(value)
    ? Either.right<Hex>(`0x${value.slice(2).toLowerCase().padStart(64, "0")}`)
    : Options.refuse(option, `it is not signed. ${SIGN_IT}`)

/** Checks signed authorizations. */
export const authorizationList = (option: string, list: unknown): Options.Checked<ReadonlyArray<Authorization>> =>
  Array.isArray(list) && list.length === 0
    ? Options.refuse(option, "it is empty. Leave it out.")
    : each(option, list, (at, { address, chainId, nonce, r, s, v, yParity = Number(v) - 27 }) =>
        Either.all({
          address: Options.address(`${at}.address`, address as string),
          chainId: Options.integer(`${at}.chainId`, chainId as number),
          nonce: Options.integer(`${at}.nonce`, nonce as number),
          r: word(at, r),
          s: word(at, s),
          yParity:
            yParity === 0 || yParity === 1 ? Either.right(yParity) : Options.refuse(at, `it is not signed. ${SIGN_IT}`),
        }),
      )

/** Half the order of secp256k1. The EVM skips an authorization whose `s` is higher. */
const MAX_S = 0x7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0n

/** The nonces in the sender's own authorizations. It refuses those that the chain would skip without a word. */
export const ownNonces = (
  list: ReadonlyArray<Authorization>,
  sender: Hex,
  chainId: number,
): Effect.Effect<ReadonlyArray<number>, Options.OptionError> =>
  Effect.gen(function* () {
    const { recoverAuthorizationAddress } = yield* Effect.promise(() => import("viem/utils"))
    const nonces: Array<number> = []
    for (const [at, authorization] of list.entries()) {
      const option = `authorizationList[${at}]`
      if (authorization.chainId !== 0 && authorization.chainId !== chainId) {
        return yield* Options.refuse(option, `it is for chain ${authorization.chainId}, and this is chain ${chainId}.`)
      }
      const signer = yield* Effect.either(Effect.tryPromise(() => recoverAuthorizationAddress({ authorization })))
      if (Either.isLeft(signer) || BigInt(authorization.s) > MAX_S) {
        return yield* Options.refuse(option, `its signature is not valid. ${SIGN_IT}`)
      }
      if (signer.right.toLowerCase() === sender) nonces.push(authorization.nonce)
    }
    return nonces
  })

/** An authorization as JSON-RPC writes it, once its bigints are quantities. */
export const toRpc = ({ address, ...numbers }: Authorization): object => ({
  address,
  ...Object.fromEntries(Object.entries(numbers).map(([name, value]) => [name, BigInt(value)])),
})
