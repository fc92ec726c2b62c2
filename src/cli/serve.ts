/** The status server of `--status-port`. It is loaded only when it is asked for. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { OptionError, refuse } from "../internal/shared/options.js"
import type { StatusServerError } from "../StatusServer.js"
import type { Supervision } from "../Supervision.js"
import type * as Flags from "./usage/flags.js"
import type { Values } from "./usage/spec.js"

/** Serves the tree, and the store if there is one in the context, until the scope closes. */
export const serve = ({
  statusPort: port,
  statusHost: host,
}: Values<typeof Flags.serving>): Effect.Effect<void, OptionError | StatusServerError, Supervision | Scope.Scope> =>
  Effect.gen(function* () {
    if (port === undefined)
      return host === undefined ? undefined : yield* refuse("statusHost", "it needs a status port.")
    const StatusServer = yield* Effect.promise(() => import("../StatusServer.js"))
    yield* Effect.catchTag(Layer.build(StatusServer.layer({ port, host })), "OptionError", ({ problem }) =>
      Effect.fail(new OptionError({ option: "statusHost", problem })),
    )
  })
