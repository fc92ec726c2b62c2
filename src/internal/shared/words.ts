/** Wording that messages share. Pure, and it loads no library. */

const distance = (a: string, b: string): number => {
  let row = Array.from({ length: b.length + 1 }, (_, at) => at)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min((row[j] ?? 0) + (a[i] === b[j] ? 0 : 1), (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1))
    }
    row = next
  }
  return row[b.length] ?? 0
}

/** " Did you mean …?" with the choice nearest to a mistyped word, or nothing if none is near. */
export const advice = (word: string, choices: Iterable<string>): string => {
  const bare = (text: string): string => text.toLowerCase().replace(/[-_]/g, "").slice(0, 40)
  const apart = (a: string, b: string): number => (a.startsWith(b) || b.startsWith(a) ? +(a !== b) : distance(a, b))
  const [best] = [...choices]
    .map((choice) => ({ choice, by: apart(bare(word), bare(choice)) }))
    .sort((a, b) => a.by - b.by)
  return best !== undefined && best.by <= 2 && bare(word).length > 1 ? ` Did you mean ${best.choice}?` : ""
}

/** A whole number with thousands separators. */
export const grouped = (value: number | bigint): string =>
  (typeof value === "number" ? Math.round(value) : value).toString().replace(/\B(?=(\d{3})+$)/g, ",")

/** A count with its noun: "1 event", "2,000 events". */
export const counted = (count: number, noun: string, plural = `${noun}s`): string =>
  `${grouped(count)} ${count === 1 ? noun : plural}`
