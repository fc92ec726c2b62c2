/** The program's own state, built from events alone. */
import { Data, Effect } from "effect"
import type { Address } from "viem"

interface Transfer {
  readonly id: string
  readonly args: { readonly from: Address; readonly to: Address; readonly amount: bigint }
}

/** The failure that the demo stages. */
export class BooksError extends Data.TaggedError("BooksError")<{ readonly message: string }> {}

/** Balances and receipts. Nothing here guards against a lost or repeated event, so either would show at the end. */
export class Books extends Effect.Service<Books>()("demo/Books", {
  sync: () => {
    const balances = new Map<Address, bigint>()
    const booked = new Set<string>()
    const totals = { booked: 0, undone: 0, receipts: 0, early: 0 }
    let fault: string | undefined

    const balanceOf = (holder: Address) => balances.get(holder) ?? 0n
    const move = (from: Address, to: Address, amount: bigint) => {
      balances.set(from, balanceOf(from) - amount)
      balances.set(to, balanceOf(to) + amount)
    }

    return {
      totals,
      balanceOf,
      book: ({ id, args }: Transfer) =>
        Effect.gen(function* () {
          if (fault !== undefined) return yield* new BooksError({ message: fault })
          move(args.from, args.to, args.amount)
          booked.add(id)
          totals.booked++
        }),
      undo: ({ id, args }: Transfer) =>
        Effect.sync(() => {
          move(args.to, args.from, args.amount)
          booked.delete(id)
          totals.undone++
        }),
      sendReceipt: ({ id }: Transfer) => Effect.sync(() => (booked.has(id) ? totals.receipts++ : totals.early++)),
      /** Makes `book` fail with this message, or with undefined work again. */
      setFault: (message: string | undefined) =>
        Effect.sync(() => {
          fault = message
        }),
    }
  },
}) {}
