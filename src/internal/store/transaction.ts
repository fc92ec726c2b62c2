/** The mark of an open transaction of a store. */
import * as Context from "effect/Context"

/** What is to be done once the transaction has committed. It is in the context exactly while one is open. */
export class AfterCommit extends Context.Tag("chainwarden/AfterCommit")<AfterCommit, Array<() => void>>() {}
