/** Event names, arguments and filters, as the compiler infers them from a constant ABI. */
import type { AbiEvent, AbiEventParameter, AbiParameter, AbiParameterToPrimitiveType, ParseAbiItem } from "abitype"
import type { Hex } from "../shared/hex.js"
import type { ChainEvent } from "./event.js"

export type { ChainEvent }

/** A JSON ABI, human-readable signatures, or a mix. Declare it `as const` to have events typed. */
export type AbiInput = ReadonlyArray<string | object>

/** A topic given as it is, where a filter would otherwise encode or hash the value. */
export interface RawTopic {
  readonly topic: Hex
}

/** A raw filter: at each position null for any, or one or several topics. The first may also name events. */
export type TopicsFilter = ReadonlyArray<string | null | ReadonlyArray<string | null>>

/** The arguments of an event whose ABI is known only at run time. */
export type LooseArgs = Readonly<Record<string, unknown>>

/** The struct definitions among an ABI's signatures. */
type Structs<abi, found extends ReadonlyArray<string> = []> = abi extends readonly [infer head, ...infer rest]
  ? Structs<rest, head extends `struct ${string}` ? [...found, head] : found>
  : found

/** The entry that a signature stands for, with the ABI's structs. It is `never` if the compiler cannot parse it. */
export type Parse<signature extends string, abi extends AbiInput> = [Extract<abi[number], `struct ${string}`>] extends [
  never,
]
  ? ParseAbiItem<signature>
  : ParseAbiItem<readonly [signature, ...Structs<abi>]>

/** A signature that only the run-time parser understands still counts as an event, with loose types. */
type OrLoose<event> = [event] extends [never] ? AbiEvent : event extends AbiEvent ? event : AbiEvent

type FromSignature<entry extends string, abi extends AbiInput> = entry extends
  | `${"function" | "error" | "struct"} ${string}`
  | `${"constructor" | "fallback" | "receive"}(${string}`
  ? never
  : entry extends `${infer bare}${";" | " anonymous"}`
    ? FromSignature<bare, abi>
    : OrLoose<Parse<entry extends `event ${string}` ? entry : `event ${entry}`, abi>>

type FromEntry<entry, abi extends AbiInput> = entry extends string
  ? string extends entry
    ? AbiEvent
    : FromSignature<entry, abi>
  : entry extends AbiEvent
    ? entry
    : entry extends { readonly type: infer type }
      ? "event" extends type
        ? AbiEvent
        : never
      : object extends entry
        ? AbiEvent
        : never

type Events<abi extends AbiInput> = 0 extends 1 & abi[number]
  ? AbiEvent
  : Extract<FromEntry<abi[number], abi>, AbiEvent>

type TypeOf<parameter> = parameter extends { readonly type: `tuple${infer suffix}`; readonly components: infer inner }
  ? `(${Types<inner>})${suffix}`
  : parameter extends { readonly type: infer type extends string }
    ? type
    : never

/** Parameters' types, as a signature lists them. */
export type Types<parameters, text extends string = ""> = parameters extends readonly [infer head, ...infer rest]
  ? Types<rest, `${text}${text extends "" ? "" : ","}${TypeOf<head>}`>
  : text

/** Any signature of an event that names or marks its parameters. */
type Spelt<name extends string> = `${name}(${string} ${string})` | `event ${name}(${string}`

/** Only overloads get the patterns, which would otherwise crowd the message for a misspelt name. */
type NamesOf<event, all = event> = event extends AbiEvent
  ? string extends event["name"]
    ? string
    :
        | event["name"]
        | `${event["name"]}(${Types<event["inputs"]>})`
        | ([Extract<all, { readonly name: event["name"] }>] extends [event] ? never : Spelt<event["name"]>)
  : never

/** The names and signatures of an ABI's events. An overloaded one may also be spelt out, with its `indexed` marks. */
export type EventName<abi extends AbiInput | undefined> = abi extends AbiInput ? NamesOf<Events<abi>> : string

type Marks<inputs> = { -readonly [at in keyof inputs]: inputs[at] extends { readonly indexed: true } ? true : false }

/** Whether a parsed signature means an event: it has its types and, if it marks any as indexed, its marks. */
type Fits<event extends AbiEvent, wanted> = wanted extends AbiEvent
  ? string extends wanted["name"]
    ? true
    : Types<wanted["inputs"]> extends Types<event["inputs"]>
      ? Marks<wanted["inputs"]> extends ReadonlyArray<false> | Marks<event["inputs"]>
        ? true
        : false
      : false
  : false

type Means<event extends AbiEvent, name> = name extends (NamesOf<event> | Spelt<event["name"]>) & string
  ? Fits<event, FromSignature<name, []>>
  : false

type Named<event, names> = event extends AbiEvent
  ? [names] extends [undefined]
    ? event
    : string extends event["name"]
      ? event
      : event["name"] extends names
        ? event
        : true extends Means<event, names>
          ? event
          : never
  : never

type Hashed = "string" | "bytes" | "tuple" | `${string}]`

type Value<parameter extends AbiParameter> = parameter extends { readonly indexed: true; readonly type: Hashed }
  ? Hex
  : AbiParameterToPrimitiveType<parameter>

type NameOf<parameter> = parameter extends { readonly name: infer name extends string } ? name : ""

type ArgsOf<inputs extends ReadonlyArray<AbiParameter>> =
  "" extends NameOf<inputs[number]>
    ? { readonly [at in keyof inputs]: Value<inputs[at]> }
    : { readonly [input in inputs[number] as NameOf<input>]: Value<input> } & {}

type ToEvent<event> = event extends AbiEvent
  ? string extends event["name"]
    ? ChainEvent<string, LooseArgs>
    : ChainEvent<event["name"], ArgsOf<event["inputs"]>>
  : never

/** The events of an ABI that `names` select, as a union told apart by `eventName`. With no ABI, raw logs. */
export type EventOf<
  abi extends AbiInput | undefined,
  names extends string | undefined = undefined,
> = abi extends AbiInput ? ToEvent<Named<Events<abi>, names>> : ChainEvent<undefined, undefined>

type Wanted<parameter extends AbiParameter> = parameter["type"] extends "tuple" | `${string}]`
  ? RawTopic
  : parameter["type"] extends `${"u" | ""}int${string}`
    ? bigint | number | RawTopic
    : AbiParameterToPrimitiveType<parameter> | RawTopic

type OneOrMore<parameter> = parameter extends AbiParameter
  ? Wanted<parameter> | ReadonlyArray<Wanted<parameter>> | null | undefined
  : never

type Indexed<inputs, found extends ReadonlyArray<AbiEventParameter> = []> = inputs extends readonly [
  infer head extends AbiEventParameter,
  ...infer rest,
]
  ? Indexed<rest, head["indexed"] extends true ? [...found, head] : found>
  : found

type IndexedOf<event> = event extends AbiEvent ? Indexed<event["inputs"]> : never

/** A record with a key for each indexed name. The keys of a union of these are the names that all share. */
type ByName<indexed> =
  indexed extends ReadonlyArray<AbiParameter>
    ? { [input in indexed[number] as Exclude<NameOf<input>, "">]: input }
    : never

type NameFilter<byName, shared extends keyof byName = keyof byName> = [shared] extends [never]
  ? never
  : { readonly [name in shared]?: OneOrMore<byName[name]> }

type PositionFilter<indexed> = { readonly [at in keyof indexed]?: OneOrMore<indexed[at]> }

/** Values for the indexed arguments that all selected events have, by name or by position among the indexed ones. */
export type ArgsFilter<
  abi extends AbiInput | undefined,
  names extends string | undefined = undefined,
> = abi extends AbiInput
  ? string extends Events<abi>["name"]
    ? LooseArgs | ReadonlyArray<unknown>
    : NameFilter<ByName<IndexedOf<Named<Events<abi>, names>>>> | PositionFilter<IndexedOf<Named<Events<abi>, names>>>
  : never

type EmittedArgs<inputs extends ReadonlyArray<AbiParameter>> =
  "" extends NameOf<inputs[number]>
    ? { readonly [at in keyof inputs]: AbiParameterToPrimitiveType<inputs[at]> }
    : { readonly [input in inputs[number] as NameOf<input>]: AbiParameterToPrimitiveType<input> } & {}

type ToEmitted<event> = event extends AbiEvent
  ? string extends event["name"]
    ? LooseArgs | ReadonlyArray<unknown>
    : EmittedArgs<event["inputs"]>
  : never

/** An event's arguments as its contract passes them, before indexed ones are hashed. */
export type InputsOf<abi extends AbiInput, name extends string> = ToEmitted<Named<Events<abi>, name>>

/** Which events to select, and how to decode them. */
export interface FilterOptions<abi extends AbiInput | undefined, names extends string> {
  /** A JSON ABI or event signatures, `as const` for typed arguments. Without one, logs are not decoded. */
  readonly abi?: abi
  /** Names or signatures. The default is every event of the ABI, and an overloaded name means all its overloads. */
  readonly events?: ReadonlyArray<names> | undefined
  /** Values of indexed arguments, by name or by position; each is one value or a list of alternatives. */
  readonly args?: NoInfer<ArgsFilter<abi, names>> | undefined
  /** A raw filter, in which event names, signatures and hex mix. */
  readonly topics?: TopicsFilter | undefined
  /** Gives addresses in `args` their EIP-55 letter case, which takes time. Default: lower case. */
  readonly checksum?: boolean | undefined
}
