/** The faults that the demo does to the program, and the check at the end. */
import { Supervision } from "chainwarden"
import { Data, Effect } from "effect"
import { MARGIN } from "./app.js"
import { Books } from "./books.js"
import { holders, Network } from "./network.js"
import { heading, isListener, note, showNodes, showTree, verdict } from "./screen.js"

/** The program did not recover, or its books are wrong. */
export class DemoError extends Data.TaggedError("DemoError")<{ readonly message: string }> {}

const flatten = (node: Supervision.Node): Array<Supervision.Node> => [node, ...node.children.flatMap(flatten)]
const nodes = Effect.map(Supervision.tree, flatten)
const isUnwell = (node: Supervision.Node): boolean => node.state !== "running"

const until = (what: string, isDone: (nodes: ReadonlyArray<Supervision.Node>) => boolean) =>
  nodes.pipe(
    Effect.delay("25 millis"),
    Effect.repeat({ until: isDone }),
    Effect.timeoutFail({ duration: "90 seconds", onTimeout: () => new DemoError({ message: `Never saw ${what}.` }) }),
  )

const caughtUp = Effect.gen(function* () {
  const head = yield* (yield* Network).height
  const isBehind = ({ info }: Supervision.Node) =>
    isListener(info) && (info.height ?? 0n) < head - BigInt(info.finalityMargin)
  return yield* until("the listeners catch up", (all) => !all.some(isUnwell) && !all.some(isBehind))
})

/** Shows what a fault has brought down, mends the fault, and shows the same nodes once they are back. */
const recover = (mend: Effect.Effect<void>, remark: string) =>
  Effect.gen(function* () {
    const down = (yield* until("the fault", (all) => all.some(isUnwell))).filter(isUnwell)
    yield* showNodes(down)
    yield* mend
    yield* note(remark)
    yield* showNodes((yield* caughtUp).filter((node) => down.some(({ path }) => path === node.path)))
  })

/** Transfers, with nothing going wrong. */
export const calm = Effect.gen(function* () {
  yield* heading("Two listeners follow a token's transfers")
  yield* (yield* Network).trade(20)
  yield* caughtUp
  yield* showTree
})

/** The node is out of reach while transfers go on. */
export const outage = Effect.gen(function* () {
  const { cable, trade } = yield* Network
  yield* heading("The connection is cut, and 15 transfers happen meanwhile")
  yield* cable.down
  yield* trade(15)
  yield* recover(cable.up, "The node is back. The listeners fetch what they missed.")
})

/** The ledger's handler fails for a while. */
export const crash = (message: string) =>
  Effect.gen(function* () {
    const books = yield* Books
    yield* heading("The ledger's handler crashes")
    yield* books.setFault(message)
    yield* (yield* Network).trade(15)
    yield* recover(books.setFault(undefined), "The fault is mended. The handler goes on with the event that failed.")
  })

/** Blocks that the ledger has booked leave the chain. */
export const reorg = Effect.gen(function* () {
  const network = yield* Network
  const { totals } = yield* Books
  yield* heading("A reorg takes back the last 3 blocks")
  const before = totals.undone
  yield* network.reorg(3)
  yield* network.trade(10)
  yield* caughtUp
  yield* note(`The ledger undid ${totals.undone - before} transfers. No receipt had gone out for them.`)
})

/** Compares the books with the chain, and fails unless they agree. */
export const audit = Effect.gen(function* () {
  const network = yield* Network
  const books = yield* Books
  yield* heading("The books, against the token's own balances")
  yield* network.mine(MARGIN)
  yield* caughtUp

  const checks: Array<readonly [boolean, string]> = []
  for (const [name, holder] of Object.entries(holders)) {
    const [ours, theirs] = [books.balanceOf(holder), yield* network.balanceOf(holder)]
    checks.push([
      ours === theirs,
      `${name.padEnd(6)} ledger ${`${ours}`.padStart(7)}   token ${`${theirs}`.padStart(7)}`,
    ])
  }
  const { booked, undone, receipts, early } = books.totals
  const exact = receipts === booked - undone && early === 0
  checks.push([exact, `${receipts} receipts for ${booked - undone} transfers, ${early} ahead of the ledger`])

  for (const [passed, text] of checks) yield* verdict(passed, text)
  if (checks.some(([passed]) => !passed)) return yield* new DemoError({ message: "The books disagree with the chain." })
  yield* heading("Nothing lost, nothing repeated, nothing false left standing.")
})

/** The same faults for ever, with quiet spells between them. One error holds markup, as a gateway's might. */
export const forever = Effect.gen(function* () {
  const { trade } = yield* Network
  const faults = [crash("The accounts service answered 502: <script>location='/login'</script>"), reorg, outage]
  const round = Effect.forEach(faults, (fault) => Effect.all([trade(24, "250 millis"), caughtUp, fault]))
  return yield* Effect.forever(Effect.zipRight(round, audit))
})
