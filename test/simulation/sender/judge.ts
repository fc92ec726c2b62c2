/** Holds the chain against the promise: a key takes effect at most once, does so if it can, and blocks no nonce. */
import { addressOf } from "./accounts.js"
import { stateOf } from "./chain.js"

/** A payment is told from all others by its value. */
export const amountOf = (payment) => BigInt(1000 + payment.id)

const slotOf = ({ from, nonce }) => `${from}/${nonce}`

export const makeJudge = ({ plan, chain, check }) => {
  const reports = new Map<any, any>(plan.payments.map((payment) => [payment, {}]))
  const minedOf = (payment) => chain.mined().filter(({ tx }) => tx.value === amountOf(payment))

  /** Only a cancellation, a transaction from outside, a ban or a first fee above a node's cap excuses a payment. */
  const isExcused = (payment) => {
    const { slot, wasCancelled } = reports.get(payment)
    const first = [...chain.signed.values()].find(({ value, wasSent }) => wasSent && value === amountOf(payment))
    if (first?.wasTooDear) return true
    const everMined = [...chain.blocks.values()].flatMap(({ mined }) => mined)
    return wasCancelled || payment.isBanned || everMined.some(({ tx }) => tx.isOutsider && slotOf(tx) === slot)
  }

  const differencesOf = (payment) => {
    const { slot, end } = reports.get(payment)
    const [mined] = minedOf(payment)
    if (slot === undefined) return [`payment ${payment.id} was never accepted`]
    if (mined === undefined && !isExcused(payment)) return [`payment ${payment.id} (${slot}, ${end}) is not mined`]
    return end === undefined && !payment.isForgotten ? [`the wait for payment ${payment.id} has not ended`] : []
  }

  return {
    isAcknowledged: (payment) => reports.get(payment).slot !== undefined,

    acknowledged: (payment, handle) => {
      const report = reports.get(payment)
      report.slot ??= slotOf(handle)
      check(report.slot === slotOf(handle), `payment ${payment.id} had ${report.slot}, and then ${slotOf(handle)}`)
    },

    cancelling: (payment) => {
      reports.get(payment).wasCancelled = true
    },

    /** `await` gave a receipt, or said that the payment has lost its nonce. */
    ended: (payment, { receipt, reason }) => {
      reports.get(payment).end = reason ?? receipt.status
      if (receipt === undefined) {
        // A reorg can still hand the nonce back to bytes that were once broadcast.
        check(plan.reorgs > 0 || minedOf(payment).length === 0, `payment ${payment.id} is mined, and called ${reason}`)
        return
      }
      const mined = chain.blocks.get(receipt.blockHash)?.mined.find(({ tx }) => tx.hash === receipt.transactionHash)
      check(mined?.tx.value === amountOf(payment), `payment ${payment.id} got the receipt of another transaction`)
    },

    /** Whatever has been broadcast may be mined, so a second nonce is a second payment even before it is. */
    mined: () => {
      const sent = [...chain.signed.values()].filter(({ wasSent }) => wasSent)
      for (const payment of plan.payments) {
        const versions = sent.filter(({ value }) => value === amountOf(payment))
        const slots = new Set([...versions.map(slotOf), reports.get(payment).slot ?? []].flat())
        check(slots.size <= 1, `payment ${payment.id} was sent as ${[...slots].join(" and ")}`)
        const payers = payment.from === undefined ? Array.from({ length: plan.hot }, (_, at) => at) : [payment.from]
        const isRightPayer = ({ from }) => payers.map(addressOf).includes(from)
        check(versions.every(isRightPayer), `payment ${payment.id} was sent from the wrong account`)
      }
    },

    /** What is still to happen. */
    differences: () => [
      ...plan.payments.flatMap(differencesOf),
      ...new Set(
        [...chain.signed.values()]
          .filter((tx) => tx.wasSent && tx.nonce >= stateOf(chain.head(), tx.from).nonce)
          .map((tx) => `the nonce ${slotOf(tx)} is blocked`),
      ),
    ],
  }
}
