/** Any string as text that a database can hold. */
export { fromColumn, toColumn } from "./sql/text.js"

/** A prefix less a last half of a surrogate pair, which is escaped in another way than the pair is. */
export const wholePrefix = (prefix: string): string => prefix.replace(/[\ud800-\udbff]$/, "")
