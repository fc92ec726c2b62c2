/** Commands and flags as plain data. Nothing under usage/ loads effect, so help and mistakes are answered at once. */
import type { FileSystem } from "@effect/platform/FileSystem"
import type { Effect } from "effect/Effect"

/** Reads a value, or gives undefined. The words complete the sentence "It must be …". */
export type Reader<A> = readonly [parse: (text: string) => A | undefined, expected: string]

/** A flag whose value in a command is an `A`. */
export type Flag<A = unknown> = {
  readonly name: string
  readonly description: string
  /** Never set: it carries the type. */
  readonly value?: { readonly type: A }
} & (
  | { readonly kind: "toggle" }
  | { readonly kind: "many"; readonly placeholder: string }
  | { readonly kind: "one"; readonly placeholder: string; readonly reader: Reader<unknown> }
)

/** Flags, by the key that their values get. */
export type Flags = Readonly<Record<string, Flag>>

/** The words after a command that are not flags. */
export interface Operands {
  /** As the usage line shows them. */
  readonly usage: string
  readonly least: number
  readonly most: number
}

/** One command. */
export interface Spec<F extends Flags = Flags> {
  /** One word, or a group's and its own. */
  readonly name: string
  readonly summary: string
  readonly details?: string
  readonly operands?: Operands
  readonly flags: F
  /** The flags that must be given. */
  readonly needs?: ReadonlyArray<string>
  /** What each does, and its words after the command's name. A line break continues the command. */
  readonly examples: ReadonlyArray<readonly [purpose: string, words: string]>
  /** Its exit codes, where they differ from the common ones. */
  readonly exits?: Readonly<Record<number, string>>
}

/** The values of some flags. */
export type Values<F> = { readonly [Key in keyof F]: F[Key] extends Flag<infer A> ? A : never }

/** What a command's body gets. */
export type Input<S extends Spec> = Values<S["flags"]> & { readonly operands: ReadonlyArray<string> }

/** What runs a command. */
export type Body<S extends Spec> = (input: Input<S>) => Effect<void, unknown, FileSystem>

/** A flag that may be given once. */
export const one = <A>(
  name: string,
  placeholder: string,
  description: string,
  reader: Reader<A>,
): Flag<A | undefined> => ({ kind: "one", name, placeholder, description, reader })

/** Any text but the empty one. */
export const someText: Reader<string> = [(value) => value || undefined, "text that is not empty"]

/** A flag of free text that may be given once. */
export const text = (name: string, placeholder: string, description: string): Flag<string | undefined> =>
  one(name, placeholder, description, someText)

/** A flag that may be given any number of times. */
export const many = (name: string, placeholder: string, description: string): Flag<ReadonlyArray<string>> => ({
  kind: "many",
  name,
  placeholder,
  description,
})

/** A flag without a value. */
export const toggle = (name: string, description: string): Flag<boolean> => ({ kind: "toggle", name, description })
