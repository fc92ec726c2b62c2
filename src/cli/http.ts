/** One HTTP request to a URL that may hold a key. No failure quotes the URL. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { retryAfter } from "../internal/shared/retry.js"
import { percentDecoded } from "../internal/shared/urls.js"

/** What to send, and how to read the answer. */
export interface Request<A> {
  readonly url: URL
  readonly timeoutMillis: number
  readonly headers?: Readonly<Record<string, string>> | undefined
  /** With a body, the request is a POST. */
  readonly body?: string | undefined
  readonly read: (response: Response) => Promise<A>
}

/** Why a request failed. */
export interface Failure {
  readonly problem: string
  /** How long the server asks to be left alone. */
  readonly retryAfterMillis?: number | undefined
}

/** A date is measured by the server's own clock, where the answer gives it. */
const failureOf = (url: URL, { status, headers }: Response, now: number): Failure => ({
  problem: `${url.host} answered ${status}`,
  retryAfterMillis: retryAfter(headers.get("retry-after") ?? undefined, Date.parse(headers.get("date") ?? "") || now),
})

/** Lets go of a response's body. The status stands even if the connection has broken since. */
export const discard = async (response: Response): Promise<void> => response.body?.cancel().catch(() => {})

/** Fails in words unless the status is 2xx. Userinfo becomes basic authorization, and no redirect is followed. */
export const send = <A>({ url, timeoutMillis, headers, body, read }: Request<A>): Effect.Effect<A, Failure> =>
  Effect.tryPromise({
    try: async (signal) => {
      const login = Buffer.from([url.username, url.password].map(percentDecoded).join(":")).toString("base64")
      const response = await fetch(Object.assign(new URL(url), { username: "", password: "" }), {
        ...(body !== undefined && { method: "POST", body }),
        headers: { ...((url.username || url.password) && { authorization: `Basic ${login}` }), ...headers },
        redirect: "manual",
        signal,
      })
      if (response.ok) return { value: await read(response) }
      await discard(response)
      return { response }
    },
    catch: (error) => {
      const { code = "no valid answer", message } = ((error as Error).cause ?? {}) as NodeJS.ErrnoException
      if (message === "bad port") return { problem: `${url.host} is on a port that fetch refuses to use` }
      return { problem: `${url.host} cannot be reached (${code})` }
    },
  }).pipe(
    Effect.flatMap((outcome) =>
      outcome.response
        ? Effect.flatMap(Clock.currentTimeMillis, (now) => Effect.fail(failureOf(url, outcome.response, now)))
        : Effect.succeed(outcome.value as A),
    ),
    Effect.timeoutFail({
      duration: timeoutMillis,
      onTimeout: () => ({ problem: `${url.host} gave no answer in ${timeoutMillis} ms` }),
    }),
  )
