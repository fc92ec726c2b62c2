/** An event as one line of JSON. This runs once per event, so it is built by hand. */
import type { ChainEvent } from "./event.js"

const NOT_PLAIN = /[^ !#-[\]-~]/
/** What JSON.stringify lets through and terminals or editors act on: DEL, C1, line separators and bidi controls. */
const ACTIVE = /[\u007f-\u009f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g

const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`

const text = (value: string): string =>
  NOT_PLAIN.test(value) ? JSON.stringify(value).replace(ACTIVE, escaped) : `"${value}"`

const json = (value: unknown): string => {
  if (typeof value === "string") return text(value)
  if (typeof value === "bigint") return `"${value}"`
  if (typeof value === "number" || typeof value === "boolean") return `${value}`
  if (typeof value !== "object" || value === null) return "null"
  if (Array.isArray(value)) return `[${value.map(json).join(",")}]`
  let fields = ""
  for (const key of Object.keys(value)) {
    const field = (value as Record<string, unknown>)[key]
    if (field !== undefined) fields += `${fields === "" ? "" : ","}${text(key)}:${json(field)}`
  }
  return `{${fields}}`
}

/** The event's JSON line, with its line break. The hex fields go in unescaped: they were checked on arrival. */
export const toLine = (event: ChainEvent, removed: boolean, jsonOfShared: (value: object) => string = json): string => {
  let topics = ""
  for (const topic of event.topics) topics += topics === "" ? `"${topic}"` : `,"${topic}"`
  let optional = ""
  if (event.blockTimestamp !== undefined) optional += `,"blockTimestamp":${event.blockTimestamp}`
  if (event.transaction !== undefined) optional += `,"transaction":${jsonOfShared(event.transaction)}`
  if (event.receipt !== undefined) optional += `,"receipt":${jsonOfShared(event.receipt)}`
  return (
    `{"id":"${event.id}","chainId":${event.chainId},"blockNumber":${Number(event.blockNumber)}` +
    `,"blockHash":"${event.blockHash}","transactionHash":"${event.transactionHash}"` +
    `,"transactionIndex":${event.transactionIndex},"logIndex":${event.logIndex},"address":"${event.address}"` +
    `,"topics":[${topics}],"data":"${event.data}","eventName":${json(event.eventName)},"args":${json(event.args)}` +
    `${optional},"source":"${event.source}","removed":${removed}}\n`
  )
}

/** A `toLine` for events in chain order. It makes the JSON of a transaction or a receipt once for all its events. */
export const lineMaker = (): ((event: ChainEvent, removed: boolean) => string) => {
  const made = new Map<object, string>()
  let transactionHash: string | undefined
  const once = (value: object): string => {
    if (!made.has(value)) made.set(value, json(value))
    return made.get(value) as string
  }
  return (event, removed) => {
    if (made.size > 0 && event.transactionHash !== transactionHash) made.clear()
    transactionHash = event.transactionHash
    return toLine(event, removed, once)
  }
}
