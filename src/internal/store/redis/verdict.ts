/** What Redis's errors and settings mean for a store. */
import { StoreError } from "../error.js"
import { isTlsRefusal } from "../opening.js"
import { format } from "./layout.js"

/** By the server's reply; the first match counts. */
const reasons: ReadonlyArray<readonly [RegExp, StoreError["reason"]]> = [
  [/\b(LOADING|BUSY|READONLY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|MOVED|ASK|OOM|MISCONF|NOREPLICAS)\b/, "unavailable"],
  [/max number of clients/, "unavailable"],
  [/\b(WRONGPASS|NOAUTH|NOPERM|DENIED|SELECT|DB index|invalid password|unknown command)\b/, "cannot-open"],
  [/\bWRONGTYPE\b/, "corrupt"],
]

const ofFormat = (found: string): StoreError =>
  Number(found) > format
    ? new StoreError({
        reason: "newer-format",
        detail: `it has format ${found}, and this version reads formats up to ${format}`,
      })
    : new StoreError({
        reason: "corrupt",
        detail:
          found === "lost"
            ? "Redis has lost keys of the store: it was flushed, evicts keys, or restarted without persistence"
            : "its format key holds no format number",
      })

/** An error of ioredis as a StoreError. Only its text is kept, since the object holds the command, AUTH included. */
export const classify = (error: unknown): StoreError => {
  const { name, message, code } = (error ?? {}) as Partial<Record<"name" | "message" | "code", string>>
  const text = String(message || code || "the connection failed").replace(/(, with args .*|\.\s*)$/s, "")
  const found = /^FORMAT (\S+)/.exec(text)?.[1]
  if (found !== undefined) return ofFormat(found)
  if (name !== "ReplyError")
    return new StoreError({ reason: isTlsRefusal(code) ? "cannot-open" : "unavailable", detail: text })
  return new StoreError({ reason: reasons.find(([pattern]) => pattern.test(text))?.[1] ?? "rejected", detail: text })
}

/** How a server with this INFO could lose what was committed. */
export const risks = (info: string): ReadonlyArray<string> => [
  ...(/^aof_enabled:0/m.test(info)
    ? ["Redis keeps no append-only file, so a crash of it would repeat events and lose jobs. Set appendonly yes."]
    : []),
  ...(/^maxmemory_policy:allkeys/m.test(info)
    ? ["Redis may evict checkpoints and jobs when it is full. Set maxmemory-policy noeviction."]
    : []),
]
