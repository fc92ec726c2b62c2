/** One HTTP request to a URL that may hold a key. No failure quotes the URL. */
import * as Effect from "effect/Effect"
import { percentDecoded } from "../internal/rpc/secrets.js"

/** What to send, and how to read the answer. */
export interface Request<A> {
  readonly url: URL
  readonly timeoutMillis: number
  readonly headers?: Readonly<Record<string, string>> | undefined
  /** With a body, the request is a POST. */
  readonly body?: string | undefined
  readonly read: (response: Response) => Promise<A>
}

/** Lets go of a response's body. The status stands even if the connection has broken since. */
export const discard = async (response: Response): Promise<void> => response.body?.cancel().catch(() => {})

/** Fails in words unless the status is 2xx. Userinfo becomes basic authorization, and no redirect is followed. */
export const send = <A>({ url, timeoutMillis, headers, body, read }: Request<A>): Effect.Effect<A, string> =>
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
      return { status: response.status }
    },
    catch: (error) => {
      const { code = "no valid answer", message } = ((error as Error).cause ?? {}) as NodeJS.ErrnoException
      if (message === "bad port") return `${url.host} is on a port that fetch refuses to use`
      return `${url.host} cannot be reached (${code})`
    },
  }).pipe(
    Effect.flatMap((outcome) =>
      "value" in outcome ? Effect.succeed(outcome.value as A) : Effect.fail(`${url.host} answered ${outcome.status}`),
    ),
    Effect.timeoutFail({
      duration: timeoutMillis,
      onTimeout: () => `${url.host} gave no answer in ${timeoutMillis} ms`,
    }),
  )
