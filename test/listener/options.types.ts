/** Options that must not compile. The type check runs this file's checks. */
import { CrossChecker, Listener, Replayer } from "chainwarden"

export const parks = Listener.layer({ name: "a", onError: "park" })
export const skips = Replayer.run({ onError: "skip" })
// @ts-expect-error Only a listener can park events.
export const replay = Replayer.run({ onError: "park" })
// @ts-expect-error Only a listener can park events.
export const check = CrossChecker.retro({ blocks: 1, onError: "park" })
