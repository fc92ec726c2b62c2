const LARGE = 10n ** 21n

/** Gets each event, in order. If it throws, it gets the event again. */
export const handler = ({ args, transactionHash }) => {
  if (args.value >= LARGE) console.log(`${args.from} sent ${args.value} in ${transactionHash}`)
}

/** Gets each event that a reorg took back, newest first. */
export const onRetract = ({ args, transactionHash }) => {
  if (args.value >= LARGE) console.log(`${transactionHash} has left the chain`)
}
