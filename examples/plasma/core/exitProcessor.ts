/** Judges the open exits against the child chain, and finds the evidence against those that cheat. */
import type { Hex } from "viem"
import type { Placed } from "./ledger.js"
import * as Position from "./position.js"
import type { Output, Signed } from "./transaction.js"

/** A standard exit that is neither challenged nor validly finalized. */
export interface Exit extends Output {
  readonly exitId: bigint
  readonly position: Position.Position
  readonly txbytes: Hex
  readonly ethHeight: number
  readonly rootChainTxHash: Hex
  readonly exitableAt: number
  /** Whether the contract still listed it when it was first seen. Undefined until the contract has been asked. */
  readonly active: boolean | undefined
}

/** An in-flight exit that is not finalized. */
export interface InFlightExit {
  readonly signed: Signed
  readonly ethHeight: number
  /** What the contract believes. */
  readonly canonical: boolean
  readonly piggybackedInputs: ReadonlyArray<number>
  readonly piggybackedOutputs: ReadonlyArray<number>
  /** The position of its first output, if it is in an applied block. */
  readonly includedAt: Position.Position | undefined
}

/** The open exits, and what the child chain says of the outputs that they touch. */
export interface World {
  readonly exits: ReadonlyArray<Exit>
  readonly inFlight: ReadonlyArray<InFlightExit>
  readonly unspent: ReadonlySet<Position.Position>
  readonly spenders: ReadonlyMap<Position.Position, Placed>
  /** The next block to apply. */
  readonly nextBlock: number
}

/** A signed spend of an output: all that a challenge needs. */
export interface Spend {
  readonly signed: Signed
  readonly inputIndex: number
  readonly sig: Hex
  /** The position of the spender, if it is in a block. */
  readonly includedAt: Position.Position | undefined
}

/** The input or output of an in-flight exit, and another spend of it. */
export interface Evidence {
  readonly index: number
  readonly spend: Spend
}

/** An entry of `byzantine_events`. */
export interface Finding {
  readonly event:
    | "invalid_exit"
    | "unchallenged_exit"
    | "non_canonical_ife"
    | "invalid_ife_challenge"
    | "invalid_piggyback"
  readonly details: Readonly<Record<string, unknown>>
}

const piggybackedOutputs = ({ includedAt, piggybackedOutputs }: InFlightExit): ReadonlyArray<Position.Position> =>
  includedAt === undefined ? [] : piggybackedOutputs.map((index) => includedAt + BigInt(index))

/** The outputs that are on their way out, and so neither spendable nor to be exited again. */
export const exiting = (open: Pick<World, "exits" | "inFlight">): ReadonlySet<Position.Position> =>
  new Set([
    ...open.exits.map((exit) => exit.position),
    ...open.inFlight.flatMap((exit) => [...exit.signed.tx.inputs, ...piggybackedOutputs(exit)]),
  ])

/** A spend of an output in a block or else in flight, other than the transaction `except`. */
export const spendOf = (world: World, position: Position.Position, except?: Hex): Spend | undefined => {
  const placed = world.spenders.get(position)
  const inBlock = placed && { signed: placed, includedAt: Position.make(placed.blknum, placed.txindex) }
  for (const { signed, includedAt } of inBlock ? [inBlock, ...world.inFlight] : world.inFlight) {
    const inputs: ReadonlyArray<Position.Position> = signed.tx.inputs
    const inputIndex = inputs.indexOf(position)
    const sig = signed.sigs[inputIndex]
    if (sig !== undefined && signed.hash !== except) return { signed, inputIndex, sig, includedAt }
  }
  return undefined
}

/** The inputs of an in-flight exit that something else spends too, the oldest spend first. */
export const competitors = (world: World, { signed }: InFlightExit): ReadonlyArray<Evidence> => {
  const age = ({ spend }: Evidence) => spend.includedAt ?? Number.POSITIVE_INFINITY
  return signed.tx.inputs
    .flatMap((position, index) => {
      const spend = spendOf(world, position, signed.hash)
      return spend ? [{ index, spend }] : []
    })
    .sort((a, b) => Number(age(a) > age(b)) - Number(age(a) < age(b)))
}

/** The piggybacks that can be challenged. */
export const spentPiggybacks = (
  world: World,
  exit: InFlightExit,
): { readonly inputs: ReadonlyArray<Evidence>; readonly outputs: ReadonlyArray<Evidence> } => ({
  inputs: competitors(world, exit).filter(({ index }) => exit.piggybackedInputs.includes(index)),
  outputs: piggybackedOutputs(exit).flatMap((position) => {
    const spend = spendOf(world, position)
    return spend ? [{ index: Position.split(position).oindex, spend }] : []
  }),
})

const judgeExit = (world: World, exit: Exit, overdueUpTo: number): ReadonlyArray<Finding> => {
  if (!exit.active || exit.position >= Position.make(world.nextBlock)) return []
  const spend = spendOf(world, exit.position)
  if (spend === undefined && world.unspent.has(exit.position)) return []
  const details = {
    utxo_pos: exit.position,
    owner: exit.owner,
    currency: exit.currency,
    amount: exit.amount,
    eth_height: exit.ethHeight,
    root_chain_txhash: exit.rootChainTxHash,
    spending_txhash: spend?.signed.hash ?? null,
    scheduled_finalization_time: exit.exitableAt,
  }
  const invalid: Finding = { event: "invalid_exit", details }
  return exit.ethHeight <= overdueUpTo ? [invalid, { event: "unchallenged_exit", details }] : [invalid]
}

const judgeInFlight = (world: World, exit: InFlightExit): ReadonlyArray<Finding> => {
  const findings: Array<Finding> = []
  const details = { txbytes: exit.signed.unsigned, txhash: exit.signed.hash }
  // A valid chain holds no two spends of one output, so a payment that is in it has no older competitor.
  const included = exit.includedAt !== undefined
  if (exit.canonical && !included && competitors(world, exit).length > 0) {
    findings.push({ event: "non_canonical_ife", details })
  }
  if (!exit.canonical && included) findings.push({ event: "invalid_ife_challenge", details })
  const spent = spentPiggybacks(world, exit)
  const [inputs, outputs] = [spent.inputs.map(({ index }) => index), spent.outputs.map(({ index }) => index)]
  if (inputs.length + outputs.length > 0) {
    findings.push({ event: "invalid_piggyback", details: { ...details, inputs, outputs } })
  }
  return findings
}

/** Everything that is wrong with the open exits at an Ethereum height. */
export const judge = (world: World, height: number, slaMargin: number): ReadonlyArray<Finding> => [
  ...world.exits.flatMap((exit) => judgeExit(world, exit, height - slaMargin)),
  ...world.inFlight.flatMap((exit) => judgeInFlight(world, exit)),
]

/** Whether the findings mean that users should leave the chain. */
export const isFatal = (findings: ReadonlyArray<Finding>): boolean =>
  findings.some(({ event }) => event === "unchallenged_exit")

/** Whether an overdue exit is noticed while honest exits can still get ahead of it. */
export const isSafeSla = (slaMargin: number, blockSeconds: number, minExitPeriod: number): boolean =>
  slaMargin * blockSeconds < minExitPeriod
