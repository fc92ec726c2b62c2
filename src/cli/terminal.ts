/** What the CLI says on stderr. Stdout is for results alone. */
import * as Cause from "effect/Cause"
import * as HashMap from "effect/HashMap"
import * as Inspectable from "effect/Inspectable"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Option from "effect/Option"
import { plain } from "./text.js"

/** Writes a line to stderr, over the progress bar if there is one. */
export const say = (text: string): void => {
  process.stderr.write(`${process.stderr.isTTY ? "\r\u001b[2K" : ""}${plain(text)}\n`)
}

const logger = Logger.make(({ date, logLevel, message, cause, annotations }) => {
  const words = [message].flat().map((part) => Inspectable.toStringUnknown(part, 0))
  const path = Option.getOrUndefined(HashMap.get(annotations, "child"))
  const child = path === undefined || words[0]?.startsWith(`${path} `) ? "" : `${path}: `
  const trace = Cause.isEmpty(cause) ? "" : `\n${Cause.pretty(cause)}`
  say(`${date.toISOString()} ${logLevel.label.padEnd(5)} ${child}${words.join(" ")}${trace}`)
})

/** Sends the logs to stderr, from the level of this name up. */
export const layer = (level: string | undefined): Layer.Layer<never> =>
  Layer.merge(
    Logger.replace(Logger.defaultLogger, logger),
    Logger.minimumLogLevel(LogLevel.allLevels.find(({ _tag }) => _tag.toLowerCase() === level) ?? LogLevel.Info),
  )
