/** Holds each delivery and retraction of a listener to the promises, at the moment it takes effect. */
import { sources } from "./contracts.js"
import { keyOf } from "./history.js"

export const makeJudge = ({ plan, history, trace, check }) => {
  const books = new Map<string, any>(
    plan.listeners.map((listener) => [
      listener.name,
      {
        ...listener,
        isOrdered: !listener.eager && !plan.omitting && listener.source !== "follow",
        /** The logs that it has acted on and not undone, oldest first. */
        held: new Set(),
        /** Those that it acted on since its last checkpoint. */
        unsaved: new Set(),
        /** Those that may come once more, after a crash or a failure of their batch. */
        repeatable: new Set(),
        /** Those that it failed on, which may be retracted whether or not it had acted. */
        failedOn: new Set(),
        /** How many blocks had been mined at the last crash. It may be asked to retract any log of those. */
        crashedAfter: 0,
      },
    ]),
  )
  const ids = new Map()
  const newestOf = (book) => [...book.held].at(-1)

  const checkTurn = (book, log, source) => {
    const got = `${book.name} got ${log.key}`
    if (book.isOrdered) check(newestOf(book) === log.previous[book.source], `${got} out of turn`)
    else if (source === "sync") {
      const isStale = ({ block }) => block.number <= log.block.number && !history.leadsTo(block, log.block)
      const stale = [...book.held].find(isStale)
      check(!stale, `${got} while it held ${stale?.key} of another branch`)
    }
    for (const other of book.waitsFor.map((name) => books.get(name))) {
      const missing = history.wanted(other.source, log.block).find((one) => !other.held.has(one))
      check(!missing, `${got} before ${other.name} had ${missing?.key}`)
    }
  }

  return {
    /** Checks what an event says, and gives the log that it stands for. */
    logOf: (event, include = []) => {
      const log = history.logs.get(keyOf(event))
      const isTrue = ["address", "data", "transactionHash"].every((field) => event[field] === log?.[field])
      check(isTrue, `event ${keyOf(event)} was never mined`)
      check(event.id === (ids.get(log) ?? event.id), `event ${log.key} changed its id`)
      ids.set(log, event.id)
      const has = {
        blockTimestamp: event.blockTimestamp === log.block.timestamp,
        transaction: event.transaction?.hash === log.transactionHash,
        receipt: event.receipt?.transactionHash === log.transactionHash && event.receipt.blockHash === log.block.hash,
      }
      for (const extra of include) check(has[extra], `event ${log.key} came without its ${extra}`)
      return log
    },

    delivered: (name, log, source) => {
      trace(`${name} got ${log.key} ${source}`)
      const book = books.get(name)
      if (!book.transactional) book.unsaved.add(log)
      const mayRepeat = book.repeatable.delete(log)
      if (book.held.has(log)) return check(mayRepeat, `${name} got ${log.key} again`)
      if (source !== "eager") check(sources[book.source].wants(log), `${name} got unwanted ${log.key}`)
      check(history.highest() - log.block.number >= book.margin, `${name} got ${log.key} inside its margin`)
      checkTurn(book, log, source)
      book.held.add(log)
    },

    retracted: (name, log) => {
      const retracted = `${name} retracted ${log.key}`
      trace(retracted)
      const book = books.get(name)
      const isFalse = !history.isCanonical(log.block)
      if (!book.held.has(log)) {
        return check(
          log.block.serial <= book.crashedAfter || book.failedOn.has(log),
          `${retracted}, which it did not hold`,
        )
      }
      if (book.isOrdered) {
        check(newestOf(book) === log, `${retracted} before a newer one`)
        check(isFalse, `${retracted}, which is canonical`)
      }
      for (const other of books.values()) {
        if (!isFalse || !other.waitsFor.includes(name)) continue
        const builtOnIt = [...other.held].some((one) => history.leadsTo(log.block, one.block))
        check(!builtOnIt, `${retracted} before ${other.name} did`)
      }
      book.held.delete(log)
    },

    /** A handler that acts outside the store failed on these logs. */
    failed: (name, logs) => {
      const book = books.get(name)
      for (const log of logs) for (const set of [book.repeatable, book.failedOn]) set.add(log)
    },

    saved: (name) => books.get(name)?.unsaved.clear(),

    /** A crash excuses nothing in a transactional handler. */
    crashed: () => {
      for (const book of books.values()) {
        if (book.transactional) continue
        book.crashedAfter = history.blocks.size
        for (const log of book.unsaved) book.repeatable.add(log)
      }
    },

    /** What is still wrong, compared with the canonical chain. */
    differences: () =>
      [...books.values()].flatMap(({ name, source, held }) => {
        const due = new Set<any>(history.wanted(source).reverse())
        return [
          ...[...due].filter((log) => !held.has(log)).map((log) => `${name} lost ${log.key}`),
          ...[...held].filter((log) => !due.has(log)).map((log) => `${name} kept false ${log.key}`),
        ]
      }),
  }
}
