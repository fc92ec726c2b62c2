/** Function names, arguments and results, as the compiler infers them from a constant ABI. */
import type { AbiFunction, AbiParameter, AbiParametersToPrimitiveTypes } from "abitype"
import type { AbiInput, Parse, Types } from "../abi/types.js"

/** An entry that is known only at run time. */
interface Loose {
  readonly name: string
  readonly inputs: ReadonlyArray<AbiParameter>
  readonly outputs: ReadonlyArray<AbiParameter>
}

type FromEntry<entry, kind extends string, abi extends AbiInput> = entry extends string
  ? string extends entry
    ? Loose
    : entry extends `${kind}${" " | "("}${string}`
      ? [Parse<entry, abi>] extends [never]
        ? Loose
        : Parse<entry, abi>
      : never
  : entry extends { readonly type: infer type }
    ? kind extends type
      ? string extends type
        ? Loose
        : entry
      : never
    : Loose

type Items<abi extends AbiInput, kind extends string> = 0 extends 1 & abi[number]
  ? Loose
  : FromEntry<abi[number], kind, abi>

type NamesOf<item> =
  item extends Pick<AbiFunction, "name" | "inputs"> ? item["name"] | `${item["name"]}(${Types<item["inputs"]>})` : never

/** The names and signatures of an ABI's functions. */
export type FunctionName<abi extends AbiInput> = NamesOf<Items<abi, "function">>

type Named<item, name> = item extends unknown ? (name extends NamesOf<item> ? item : never) : never

type Inputs<item> = item extends { readonly inputs: infer inputs extends ReadonlyArray<AbiParameter> }
  ? number extends inputs["length"]
    ? ReadonlyArray<unknown>
    : Readonly<AbiParametersToPrimitiveTypes<inputs, "inputs">>
  : never

/** The arguments of a function: a union, if it is overloaded. */
export type Arguments<abi extends AbiInput, name> = Inputs<Named<Items<abi, "function">, name>>

/** The arguments of an ABI's constructor. */
export type ConstructorArguments<abi extends AbiInput> = [Items<abi, "constructor">] extends [never]
  ? readonly []
  : Inputs<Items<abi, "constructor">>

type Outputs<item> = item extends { readonly outputs: infer outputs extends ReadonlyArray<AbiParameter> }
  ? number extends outputs["length"]
    ? unknown
    : AbiParametersToPrimitiveTypes<outputs, "outputs"> extends infer values
      ? values extends readonly []
        ? undefined
        : values extends readonly [infer only]
          ? only
          : values
      : never
  : never

type Taking<item, args> = item extends unknown ? (args extends Inputs<item> ? item : never) : never

/** What a function returns for some arguments: nothing, its one value, or a list of its values. */
export type Result<abi extends AbiInput, name, args = Arguments<abi, name>> = Outputs<
  Taking<Named<Items<abi, "function">, name>, args>
>

/** The parameters that follow a function's name. The arguments may be left out where there need be none. */
export type Rest<allowed, args, options> = readonly [] extends allowed
  ? [args?: args, options?: options]
  : [args: args, options?: options]
