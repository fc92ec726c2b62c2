/** The contracts on the simulated chain, and the filters that select their logs. */

export const abi = ["event Moved(uint256 amount)", "event Created(address child)"] as const

export const TOKEN = `0x${"1".repeat(40)}`
export const OTHERS = ["2", "3"].map((digit) => `0x${digit.repeat(40)}`)
export const FACTORY = `0x${"f".repeat(40)}`

/**
 * Each source's options, and the same rule as the judge states it. A log `isOfChild` if the factory has announced its
 * contract in that block or an earlier one of the same branch.
 */
export const sources = {
  one: { options: { address: TOKEN, events: ["Moved"] }, wants: (log) => log.address === TOKEN },
  several: {
    options: { address: [TOKEN, ...OTHERS], events: ["Moved"] },
    wants: (log) => log.address === TOKEN || OTHERS.includes(log.address),
  },
  all: { options: { events: ["Moved"] }, wants: (log) => log.address !== FACTORY },
  factory: {
    options: { events: ["Moved"], factory: { address: FACTORY, abi, event: "Created", argument: "child" } },
    wants: (log) => log.isOfChild,
  },
  follow: { options: { address: FACTORY }, wants: (log) => log.isOfChild || log.address === FACTORY },
}
