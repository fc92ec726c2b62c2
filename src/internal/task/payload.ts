/** From a payload to the change that enqueues it, and from stored text back to the payload. */
import { createHash, randomUUID } from "node:crypto"
import type { DurationInput } from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import * as Codec from "../shared/codec.js"
import * as Check from "../shared/options.js"
import type { Enqueue, Retract } from "../store/job.js"
import { describe, describeIssue } from "../supervision/describe.js"
import type { Task } from "./definition.js"
import { TaskError } from "./error.js"
import { finite } from "./jobPolicy.js"
import type { Settings } from "./options.js"

const MAX_PAYLOAD = 16 * 2 ** 20
const MAX_KEY = 256

/** What one enqueue may set. */
export interface EnqueueOptions {
  /** Takes the place of the task's `key`. */
  readonly key?: string | undefined
  /** Takes the place of the task's `delay`. */
  readonly delay?: DurationInput | undefined
}

/** What the library's own producers may set as well. */
export interface ChangeOptions extends EnqueueOptions {
  /** The id of the event, by which the job is retracted. It is the key unless the task or the options have one. */
  readonly source?: string | undefined
  /** The key when neither the options nor the task have one, in place of `source`. */
  readonly defaultKey?: string | undefined
  /** Parks the job as a dead letter with this error. */
  readonly dead?: string | undefined
}

/** A key that fits any index: a long one is its beginning and its hash. */
export const fit = (key: string): string =>
  key.length <= MAX_KEY ? key : `${key.slice(0, 128)}#${createHash("sha256").update(key, "utf16le").digest("hex")}`

const bad = (task: Settings, what: string, cause: unknown): TaskError =>
  new TaskError({ task: task.name, reason: "bad-payload", detail: `${what}: ${describe(cause)}`, cause })

const issueOf = (issue: ParseResult.ParseIssue): Error => new Error(describeIssue(issue))

const eventId = (payload: unknown): string | undefined =>
  Predicate.hasProperty(payload, "logIndex") && Predicate.hasProperty(payload, "id") && Predicate.isString(payload.id)
    ? payload.id
    : undefined

const naming = (task: Settings, payload: unknown, options: ChangeOptions): Pick<Enqueue, "key" | "group"> => {
  const key =
    options.key ??
    (task.key ? task.key(payload) : (options.defaultKey ?? options.source ?? eventId(payload) ?? randomUUID()))
  const group = task.group?.(payload)
  if (typeof key !== "string") throw new TypeError(`the key is of type ${typeof key}, which is not a string`)
  if (group !== undefined && typeof group !== "string") {
    throw new TypeError(`the group is of type ${typeof group}, which is not a string`)
  }
  return { key: fit(key), group: group && fit(group) }
}

/** The change that enqueues a payload, for `Store.commit` or `jobs.apply`. */
export const changeFor = <Payload>(
  task: Task<Payload, unknown>,
  payload: NoInfer<Payload>,
  options: ChangeOptions = {},
): Effect.Effect<Enqueue, TaskError | Check.OptionError> =>
  Effect.gen(function* () {
    const settings = yield* task.settings
    const refuse = (cause: unknown) => bad(settings, "the payload cannot be stored", cause)
    const plain =
      settings.payload === undefined
        ? payload
        : yield* Effect.mapError(ParseResult.encode(settings.payload)(payload), (issue) => refuse(issueOf(issue)))
    const text = yield* Either.mapLeft(Codec.encode(plain), refuse)
    if (text.length > MAX_PAYLOAD)
      return yield* refuse(`it has ${text.length} characters, and the limit is ${MAX_PAYLOAD}`)
    const names = yield* Either.try({
      try: () => naming(settings, payload, options),
      catch: (cause) => bad(settings, "the job cannot be named", cause),
    })
    const delay = options.delay === undefined ? settings.delay : yield* Check.millis("delay", options.delay)
    return {
      _tag: "Enqueue",
      queue: settings.name,
      ...names,
      payload: text,
      source: options.source && fit(options.source),
      delay: finite(delay),
      dead: options.dead,
    }
  })

/** The change that retracts what an event gave a task. */
export const retractionFor = (task: Task<never, unknown>, source: string): Retract => ({
  _tag: "Retract",
  queue: task.name,
  source: fit(source),
  delay: Either.match(task.settings, {
    onLeft: () => 0,
    onRight: ({ onRetract, retractDelay }) => (onRetract === undefined ? 0 : finite(retractDelay)),
  }),
})

/** The payload of a stored text. */
export const decode = (task: Settings, text: string): Effect.Effect<unknown, TaskError> => {
  const refuse = (cause: unknown) => bad(task, "the stored payload no longer decodes", cause)
  const plain = Either.mapLeft(Codec.decode(text), refuse)
  const schema = task.payload
  if (schema === undefined) return plain
  return Effect.flatMap(plain, (value) =>
    Effect.suspend(() => ParseResult.decodeUnknown(schema)(value)).pipe(
      Effect.mapError((issue) => refuse(issueOf(issue))),
      Effect.catchAllDefect(refuse),
    ),
  )
}
