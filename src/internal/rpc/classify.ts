/** The one table that says what a node's error means. Codes are reused for unrelated faults, so words come first. */
import type { Reason } from "./error.js"

/** A failed exchange, as the transport reports it. Its text may still hold secrets. */
export interface Fault {
  readonly reason: Reason
  readonly detail: string
  readonly code?: number | undefined
  readonly data?: unknown
  readonly httpStatus?: number | undefined
  readonly maxRange?: number | undefined
  readonly suggestedRange?: { readonly fromBlock: number; readonly toBlock: number } | undefined
  readonly retryAfterMillis?: number | undefined
  /** The node certainly did not act on the call. */
  readonly unprocessed?: boolean | undefined
}

interface Rule {
  readonly reason: Reason
  /** Any of these, in the message or the data. */
  readonly words: ReadonlyArray<RegExp>
  /** The rule holds only for these methods. */
  readonly methods?: RegExp
}

const RANGED = /logs|filter/i

/** The first rule that matches wins. Reverts lead, as a contract chooses the words of its own reason. */
const RULES: ReadonlyArray<Rule> = [
  { reason: "execution-reverted", words: [/\brevert(ed)?\b/, /vm execution error/] },
  // The EVM halted, which fails a call as a revert does.
  {
    reason: "execution-reverted",
    words: [
      /invalid ?(fe)?opcode|opcode ?not ?found|(bad|invalid|undefined) ?(instruction|jump)|invalid[ _]operation/,
      /out[ _]?of[ _]?gas|stack ?(underflow|overflow|limit reached)|write protection|return data out of bounds/,
      /evm error:? (?!outoffund)|max code size exceeded|contract address collision/,
    ],
    methods: /^eth_(call|estimateGas)$/,
  },
  {
    reason: "nonce-too-low",
    words: [/nonce (is )?too low/, /pool\(stale\)/, /oldnonce/, /nonce has already been used/],
  },
  {
    reason: "replacement-underpriced",
    words: [
      /replacement (transaction |fee )?(underpriced|too low)/,
      /existing transaction had higher priority/,
      /replacementnotallowed|could not replace existing tx|replace by fee has too low/,
    ],
  },
  {
    reason: "already-known",
    words: [/already ?known/, /\bknown transaction/, /already (imported|exists|in mempool)/],
  },
  {
    reason: "insufficient-funds",
    words: [/(insufficient|not enough) ?(funds|balance)/, /exceeds account balance/, /overdraft/],
  },
  {
    reason: "filter-not-found",
    words: [/filter (\S+ )?(not found|does not exist)/, /filter with id.* does not exist/],
  },
  { reason: "batch-too-large", words: [/batch (too large|limit|size|of more than)/] },
  { reason: "batch-too-large", words: [/response too large/], methods: /^batch$/ },
  {
    reason: "rate-limited",
    words: [
      /rate[ -]?limit|too many (concurrent )?requests|request (rate|limit|count)/,
      /\b(rps|quota|throughput)\b|compute units|capacity limit|(calls|requests) per (second|minute|day)/,
    ],
  },
  {
    reason: "history-pruned",
    words: [
      /pruned|due to pruning|archive (request|node|data)|missing trie node/,
      /historical (state|data).* (not available|unavailable)/,
    ],
  },
  {
    reason: "too-many-addresses-or-topics",
    words: [/(exceeds? max|too many) (addresses|topics)/, /(address|topic) count exceeds/],
  },
  {
    reason: "block-not-available-yet",
    words: [
      /beyond (the )?(current head|head block)|future epoch/,
      /invalid block range params|after last accepted block|unfinalized data/,
      /(header|block)( \S+| for hash)? not found|unknown block|blocks? .*cannot be found|indexing is in progress/,
    ],
  },
  {
    reason: "too-many-results",
    words: [
      /response (size|is too big|too large|too big)|max(imum)? results|too many (logs|results|events)/,
      /more than [\d,]+ (results|logs)|logs matched by query exceeds/,
    ],
  },
  {
    reason: "range-too-large",
    words: [
      /\branges?\b.*(too (large|wide|big|long)|exceed|greater than|bigger than|limit|over \d)/,
      /(exceed|limited to|up to|too wide|max(imum)?\b).*\brange\b/,
      /blocks distance|too many blocks|at most [\d,]+ blocks|number of requested blocks|smaller than size/,
    ],
    methods: RANGED,
  },
  {
    reason: "method-unsupported",
    words: [
      /method.*(not (found|enabled|supported|available|allowed|whitelisted|implemented)|does not exist|disabled)/,
      /(unauthorized|unsupported|unknown) (rpc )?method|(notifications|subscriptions?) (are |is )?not supported/,
    ],
  },
  // Nodes that have switched eth_getLogs off say these two words and no more, whatever the range.
  { reason: "method-unsupported", words: [/^limit exceeded$/], methods: /^eth_getLogs$/ },
  {
    reason: "unauthorized",
    words: [
      /unauthori[sz]ed|must (be )?authenticate|not on whitelist/,
      /api[ -]?key is not|invalid (api[ -]?key|project id)/,
    ],
  },
  { reason: "timeout", words: [/timed? ?out|deadline exceeded/] },
]

const BY_CODE: Readonly<Record<number, Reason>> = {
  429: "rate-limited",
  4444: "history-pruned",
  [-32601]: "method-unsupported",
}

const BY_STATUS: Readonly<Record<number, Reason>> = {
  401: "unauthorized",
  402: "rate-limited",
  403: "unauthorized",
  408: "timeout",
  413: "too-many-results",
  429: "rate-limited",
  504: "timeout",
  524: "timeout",
}

/** Where a refusal states the widest range. The first that matches wins. */
const CAPS: ReadonlyArray<RegExp> = [
  /limited to (?:an? |0 - )?(\d[\d,]*k?)\b/,
  /(?:up to an?|at most|ranges over|greater than|smaller than size|narrow your filter:) (\d[\d,]*k?)\b/,
  /.*(?:max(?:imum)?|limit)\b[^\d.]{0,45}(\d[\d,]*k?)\b/,
]
const SUGGESTION = /range[^[\d]{0,20}(?:\[(0x[\da-f]+|\d+), ?(0x[\da-f]+|\d+)\]|(\d+)-(\d+))/
const WAIT = /(?:try[ _]again[ _]in|retry (?:in|after)|backoff_seconds)\W{1,3}([\d.]+) ?(ms|milli|m)?/

/** No rule reads past this many characters, so a huge error costs no more than a small one. */
const MAX_TEXT = 1000

const isObjectOrList = (value: unknown): value is Record<string, unknown> => typeof value === "object" && value !== null

/** The words and numbers in an error's data, to a depth of three. */
const wordsOf = (data: unknown, depth = 0): string => {
  if (!isObjectOrList(data)) return data === undefined || data === null ? "" : String(data)
  const entries = depth < 3 ? Object.entries(data).slice(0, 16) : []
  return entries.map(([key, value]) => `${key}: ${wordsOf(value, depth + 1)}`).join(", ")
}

const match = (method: string, text: string): Reason | undefined =>
  RULES.find((rule) => (rule.methods?.test(method) ?? true) && rule.words.some((words) => words.test(text)))?.reason

const maxRangeIn = (text: string): number | undefined => {
  const cap = CAPS.map((pattern) => pattern.exec(text)?.[1]).find((found) => found !== undefined)
  const blocks = Number(cap?.replaceAll(",", "").replace("k", "000"))
  return Number.isSafeInteger(blocks) && blocks > 0 ? blocks : undefined
}

const suggestionIn = (text: string): Fault["suggestedRange"] => {
  const found = SUGGESTION.exec(text)
  const [fromBlock, toBlock] = [Number(found?.[1] ?? found?.[3]), Number(found?.[2] ?? found?.[4])]
  return Number.isSafeInteger(toBlock) && fromBlock <= toBlock ? { fromBlock, toBlock } : undefined
}

const waitIn = (text: string): number | undefined => {
  const [, amount, unit] = WAIT.exec(text) ?? []
  return Number(amount) * (unit === undefined ? 1000 : unit === "m" ? 60_000 : 1) || undefined
}

/** What an HTTP status means when nothing in the reply says more. */
export const ofStatus = (status: number | undefined): Reason | undefined => BY_STATUS[status ?? 200]

/** Reads the `error` member of a reply, which some gateways send as a bare string. */
export const classify = (method: string, error: unknown, httpStatus?: number): Fault => {
  const {
    code: rawCode,
    message,
    data,
  } = isObjectOrList(error) ? error : { code: undefined, message: error, data: undefined }
  const code = typeof rawCode === "number" ? rawCode : undefined
  const said = wordsOf(message)
  const more = wordsOf(data)
  const [first, second] = [said, more].map((part) => part.slice(0, MAX_TEXT).trim().toLowerCase()) as [string, string]
  const text = `${first} ${second}`
  const revert = code === 3 && !RANGED.test(method) && (data === undefined || /^0x/.test(more))
  const reason = revert
    ? "execution-reverted"
    : (match(method, first) ?? match(method, second) ?? BY_CODE[code ?? 0] ?? ofStatus(httpStatus) ?? "unknown")
  const ranged = reason === "range-too-large" || reason === "too-many-results"
  return {
    reason,
    detail: (more === "" || more === said || /^0x/.test(more) ? said : `${said} (${more})`) || "an error without words",
    code,
    data,
    httpStatus,
    maxRange: reason === "range-too-large" ? maxRangeIn(text) : undefined,
    suggestedRange: ranged ? suggestionIn(text) : undefined,
    retryAfterMillis: reason === "rate-limited" ? waitIn(text) : undefined,
    unprocessed: reason === "rate-limited" || reason === "unauthorized" || reason === "method-unsupported",
  }
}

/** Whether a refusal of eth_subscribe means that this socket carries all that it may. */
export const isSubscriptionLimit = (detail: string): boolean =>
  /(too many|max(imum)?|limit|exceed).{0,40}subscriptions|subscriptions?.{0,30}(limit|exceed)/i.test(detail)
