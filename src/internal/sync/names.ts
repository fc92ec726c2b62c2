/** The names of the options that listeners, replayers, cross-checkers and signals share. */

import { SELECTION } from "../abi/selection.js"
import { COORDINATION } from "../chain/coordinator/registry.js"
import type { Names } from "../shared/options.js"
import type { FailureOptions, HandlerOptions } from "./handlers.js"
import type { SourceOptions } from "./options.js"
import type { FilterOptions } from "./settings.js"

/** Which logs to read. */
export const FILTER: Names<FilterOptions<undefined, string>> = {
  ...SELECTION,
  address: true,
  factory: true,
  include: true,
}

/** Which events to read, from which blocks, and when. */
export const SOURCE: Names<SourceOptions<undefined, string>> = {
  ...FILTER,
  ...COORDINATION,
  fromBlock: true,
  toBlock: true,
  crosscheck: true,
}

/** What happens when a handler fails. */
export const FAILURE: Names<FailureOptions> = { onError: true, backoff: true, shutdown: true }

/** What to do with events. */
export const HANDLING: Names<HandlerOptions<never, never, never, never>> = {
  ...FAILURE,
  handler: true,
  batchHandler: true,
  batchSize: true,
  onRetract: true,
  onUndecodable: true,
  transactional: true,
}
