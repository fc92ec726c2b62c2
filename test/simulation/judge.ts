/** Holds each delivery and retraction to the promises, at the moment it happens. */

export const TOKEN = `0x${"1".repeat(40)}`
export const OTHER = `0x${"2".repeat(40)}`
export const FACTORY = `0x${"f".repeat(40)}`

const childOf = (log) => `0x${log.data.slice(-40)}`
const short = (event) => `${event.blockNumber}/${event.logIndex}@${event.blockHash.slice(0, 8)}`

/** The logs of a branch that a listener must get. */
const wanted = (plan, logs) => {
  if (plan.source === "one") return logs.filter((log) => log.address === TOKEN)
  if (plan.source === "all") return logs.filter((log) => log.address !== FACTORY)
  const born = new Map(logs.filter((log) => log.address === FACTORY).map((log) => [childOf(log), log.blockNumber]))
  return logs.filter(
    (log) => (plan.source === "follow" && log.address === FACTORY) || born.get(log.address) <= log.blockNumber,
  )
}

export const makeJudge = (plan) => {
  const violations = []
  /** For each block with logs, the logs of its branch up to and including itself. */
  const branches = new Map()
  let [canonical, highest] = [[], 0n]
  const books = new Map(
    plan.listeners.map((listener) => [
      listener.name,
      // `unsaved` is what happened since its last checkpoint; `doubtful` is what a crash left so.
      { plan: listener, held: new Map(), unsaved: new Set(), doubtful: new Set(), crashed: false },
    ]),
  )
  const check = (holds, name, text) => holds || violations.push(`${name}: ${text}`)
  const isOrdered = (listener) => !listener.eager && !plan.omitting && listener.source !== "follow"

  return {
    violations,

    chainIs: (logs, head) => {
      canonical = logs ?? canonical
      if (head > highest) highest = head
      logs?.forEach((log, at) => {
        const isLast = logs[at + 1]?.blockHash !== log.blockHash
        if (isLast && !branches.has(log.blockHash)) branches.set(log.blockHash, logs.slice(0, at + 1))
      })
    },

    delivered: (name, event) => {
      const book = books.get(name)
      const branch = branches.get(event.blockHash)
      const mine = wanted(book.plan, branch).map((log) => log.id)
      book.unsaved.add(event.id)
      if (book.held.has(event.id)) return check(book.doubtful.delete(event.id), name, `repeated ${short(event)}`)
      if (event.source !== "eager") check(mine.includes(event.id), name, `got unwanted ${short(event)}`)
      check(highest - event.blockNumber >= book.plan.margin, name, `got ${short(event)} inside its margin`)
      if (isOrdered(book.plan)) {
        const expected = mine.slice(0, mine.indexOf(event.id))
        check(
          expected.length === book.held.size && expected.every((id) => book.held.has(id)),
          name,
          `got ${short(event)} out of turn`,
        )
      } else if (event.source === "sync") {
        const ids = new Set(mine)
        const stale = [...book.held.values()].find((one) => one.blockNumber <= event.blockNumber && !ids.has(one.id))
        check(!stale, name, `got ${short(event)} while it held ${stale && short(stale)} of another branch`)
      }
      for (const other of book.plan.waitsFor.map((dependency) => books.get(dependency))) {
        const missing = wanted(other.plan, branch).find((log) => !other.held.has(log.id))
        check(!missing, name, `got ${short(event)} before ${other.plan.name} had ${missing && short(missing)}`)
      }
      book.held.set(event.id, event)
    },

    retracted: (name, event) => {
      const book = books.get(name)
      if (!book.held.has(event.id)) return check(book.crashed, name, `retracted ${short(event)}, which it did not hold`)
      if (isOrdered(book.plan)) {
        check([...book.held.keys()].at(-1) === event.id, name, `retracted ${short(event)} before a newer one`)
        check(!canonical.some((log) => log.id === event.id), name, `retracted canonical ${short(event)}`)
      }
      const builtOnIt = (one) => branches.get(one.blockHash).some((log) => log.id === event.id)
      for (const other of [...books.values()].filter((one) => one.plan.waitsFor.includes(name))) {
        const isFalse = !canonical.some((log) => log.id === event.id)
        check(
          !isFalse || ![...other.held.values()].some(builtOnIt),
          name,
          `retracted ${short(event)} before ${other.plan.name} did`,
        )
      }
      book.held.delete(event.id)
    },

    saved: (name) => books.get(name)?.unsaved.clear(),

    crashed: () => {
      for (const book of books.values()) {
        book.crashed = true
        for (const id of book.unsaved) book.doubtful.add(id)
      }
    },

    /** What is still wrong, compared with the canonical chain. */
    differences: () =>
      [...books.values()].flatMap(({ plan: listener, held }) => {
        const due = wanted(listener, canonical)
        const ids = new Set(due.map((log) => log.id))
        return [
          ...due.filter((log) => !held.has(log.id)).map((log) => `${listener.name}: lost ${short(log)}`),
          ...[...held.values()]
            .filter((one) => !ids.has(one.id))
            .map((one) => `${listener.name}: kept false ${short(one)}`),
        ]
      }),
  }
}
