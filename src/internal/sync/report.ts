/** What a sync says about itself. */

import * as Chain from "../chain/forkChoice.js"
import { big } from "../chain/header.js"
import type { Counts } from "./meters.js"
import type { Kind } from "./settings.js"
import type { Sync } from "./sync.js"

/** A listener, replayer or cross-checker at a glance. Heights are undefined until its checkpoint is loaded. */
export interface Status extends Counts {
  readonly _tag: "Listener"
  readonly kind: Kind
  readonly name: string
  readonly chainId: number | undefined
  /** "live" is as far as its own margin allows, and "waiting" is held back by another service or a missing tag. */
  readonly state: "starting" | "syncing" | "waiting" | "live" | "finished"
  readonly fromBlock: bigint | undefined
  readonly toBlock: bigint | undefined
  /** The height at which this run began. */
  readonly resumedAt: bigint | undefined
  /** The last block that is done. */
  readonly height: bigint | undefined
  /** The last block that the coordinator allows. */
  readonly syncHeight: bigint | undefined
  readonly head: bigint | undefined
  readonly finalityMargin: number | "safe" | "finalized"
  readonly waitsFor: ReadonlyArray<string>
  /** How many addresses a factory or the handler has added. */
  readonly followed: number
}

/** The status now. */
export const statusOf = (sync: Sync): Status => {
  const { opened, settings } = sync
  const [height, guide] = [opened?.ledger.state.height, sync.registration.guide()]
  const head = Chain.height(sync.chain.tracker.view())
  const state = (): Status["state"] => {
    if (sync.finished) return "finished"
    if (height === undefined) return "starting"
    if (guide !== undefined && height < guide.syncHeight - 1) return "syncing"
    return guide === undefined || guide.syncHeight < guide.rootChainHeight - 1 ? "waiting" : "live"
  }
  return {
    _tag: "Listener",
    kind: settings.kind,
    name: settings.name,
    chainId: opened?.chainId,
    state: state(),
    fromBlock: big(opened?.start),
    toBlock: big(opened?.end),
    resumedAt: big(opened?.resumedAt),
    height: big(height),
    syncHeight: big(guide?.syncHeight),
    head: head < 0 ? undefined : BigInt(head),
    finalityMargin: settings.service.margin,
    waitsFor: settings.service.waitsFor.map((one) => one.name),
    followed: opened?.ledger.state.followed.size ?? 0,
    ...sync.meters.counts,
  }
}
