/** Chooses the function that a name and some arguments mean. Pure. */
import type { Abi, AbiFunction } from "abitype"
import * as Either from "effect/Either"
import { signatureOf } from "../abi/items.js"
import { quote } from "../shared/options.js"
import { ContractError } from "../tx/error.js"
import { check } from "./values.js"

/** A function, and arguments that fit it. */
export interface Choice {
  readonly item: AbiFunction
  readonly signature: string
  readonly args: ReadonlyArray<unknown>
}

type Chosen = Either.Either<Choice, ContractError>

const LISTED = 30

const refuse = (reason: ContractError["reason"], detail: string): Either.Either<never, ContractError> =>
  Either.left(new ContractError({ reason, detail }))

const fit = (item: AbiFunction, args: ReadonlyArray<unknown>): Either.Either<Choice, string> => {
  const signature = signatureOf(item)
  const checked = item.inputs.map((input, at) => check(input, args[at], input.name || `argument ${at + 1}`))
  return Either.mapBoth(Either.all(checked), {
    onLeft: (problem) => `In ${signature}, ${problem}.`,
    onRight: (args) => ({ item, signature, args }),
  })
}

const among = (items: ReadonlyArray<AbiFunction>, args: unknown, value: bigint | undefined): Chosen => {
  const all = items.map(signatureOf).join(" or ")
  if (!Array.isArray(args)) return refuse("argument-count", `Give the arguments of ${all} as a list.`)
  const tried = items.filter(({ inputs }) => inputs.length === args.length).map((item) => fit(item, args))
  if (tried.length === 0) {
    const counts = [...new Set(items.map(({ inputs }) => inputs.length))].join(" or ")
    return refuse(
      "argument-count",
      `${all} takes ${counts} argument${counts === "1" ? "" : "s"}, and got ${args.length}.`,
    )
  }
  const [choice, ...rivals] = tried.filter(Either.isRight).map(({ right }) => right)
  if (choice === undefined)
    return refuse(
      "argument-type",
      tried
        .filter(Either.isLeft)
        .map(({ left }) => left)
        .join(" "),
    )
  if (rivals.length > 0) {
    const signatures = [choice, ...rivals].map(({ signature }) => quote(signature)).join(" and ")
    return refuse(
      "ambiguous-function",
      `The arguments fit ${signatures}. Name the function by one of these signatures.`,
    )
  }
  return value && choice.item.stateMutability !== "payable" && !choice.item.payable
    ? refuse("not-payable", `${choice.signature} is not payable. Leave "value" out.`)
    : Either.right(choice)
}

/** The function of a name or a signature that takes these arguments, and this value. */
export const choose = (abi: Abi, name: string, args: unknown, value: bigint | undefined): Chosen => {
  const functions = abi.filter((item) => item.type === "function")
  const wanted = String(name).replace(/\s/g, "")
  const named = functions.filter((item) => (wanted.includes("(") ? signatureOf(item) : item.name) === wanted)
  if (named.length > 0) return among(named, args, value)
  const namesakes = functions.filter((item) => item.name.toLowerCase() === wanted.replace(/\(.*/, "").toLowerCase())
  const known = [...new Set(namesakes.length > 0 ? namesakes.map(signatureOf) : functions.map((item) => item.name))]
  const list = known.slice(0, LISTED).join(", ") + (known.length > LISTED ? ", …" : "")
  return refuse("unknown-function", `The ABI has no function ${quote(name)}. It has: ${list || "none"}.`)
}

/** The constructor, if it takes these arguments and this value. An ABI without one has one that takes nothing. */
export const constructorOf = (abi: Abi, args: unknown, value: bigint | undefined): Chosen => {
  const found = abi.find((item) => item.type === "constructor")
  const item = {
    inputs: [],
    stateMutability: "nonpayable",
    ...found,
    type: "function",
    name: "constructor",
    outputs: [],
  }
  return among([item as AbiFunction], args, value)
}
