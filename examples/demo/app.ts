/** The program under test: what you would write. It knows nothing of the faults that are done to it. */
import { Chain, Listener, MemoryStore } from "chainwarden"
import { Effect, Layer } from "effect"
import { Books } from "./books.js"
import { Network, tokenAbi } from "./network.js"

/** How many blocks a transfer must be deep before its receipt goes out. */
export const MARGIN = 5

/** Two listeners on one token. */
export const App = Layer.unwrapEffect(
  Effect.gen(function* () {
    const { token, cable } = yield* Network
    const books = yield* Books
    const transfers = { address: token, abi: tokenAbi, events: ["Transfer"], fromBlock: 0 } as const

    // Books each transfer at once, and undoes it if a reorg takes it back.
    const Ledger = Listener.layer({ name: "ledger", ...transfers, handler: books.book, onRetract: books.undo })

    // A receipt cannot be unsent, so this one stays behind the head, and never overtakes the ledger.
    const Receipts = Listener.layer({
      name: "receipts",
      ...transfers,
      finalityMargin: MARGIN,
      waitsFor: ["ledger"],
      handler: books.sendReceipt,
    })

    const endpoints = [
      { name: "primary", url: cable.ws },
      { name: "backup", url: cable.http },
    ]
    return Layer.merge(Ledger, Receipts).pipe(Layer.provide([Chain.layer({ endpoints }), MemoryStore.layer]))
  }),
)
