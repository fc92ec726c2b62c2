/** Numbers and times as the page writes them. */

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 })
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 })
const time = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" })

/** A whole number, or a dash for what is not known. @param {number | null | undefined} value */
export const number = (value) => (value === null || value === undefined ? "–" : whole.format(value))

/** A number in a few characters, such as 12.5K. @param {number | null | undefined} value */
export const compact = (value) => (value === null || value === undefined ? "–" : brief.format(value))

/** A count with its noun. @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`

/** The local time of day. @param {number} millis */
export const clock = (millis) => time.format(millis)

/** A length of time, in its largest one or two units. @param {number} millis */
export const duration = (millis) => {
  const seconds = Math.max(0, Math.round(millis / 1000))
  const [minutes, hours] = [Math.floor(seconds / 60), Math.floor(seconds / 3600)]
  if (seconds < 60) return `${seconds} s`
  if (minutes < 60) return `${minutes} min`
  return hours < 24 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} d ${hours % 24} h`
}

/** The sum of one number from each item. @type {<A>(items: ReadonlyArray<A>, of: (item: A) => number) => number} */
export const sum = (items, of) => items.reduce((total, item) => total + of(item), 0)
