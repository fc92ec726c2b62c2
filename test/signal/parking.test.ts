import { SqlClient } from "@effect/sql"
import { describe, expect, it } from "@effect/vitest"
import { Listener, Task } from "chainwarden"
import * as Signal from "chainwarden/Signal"
import * as SqliteStore from "chainwarden/SqliteStore"
import { Deferred, Effect } from "effect"
import { abi, address, ask, boot, checkpointAt, dead, eventually, onChain } from "./support.js"

const QUEUE = "listener:asks"
const source = { name: "asks", address, abi, fromBlock: 0, onError: "park" } as const

const setup = () => {
  const log: Array<string> = []
  const broken = new Set([2n])
  const withPolicy = (onError: Listener.OnError) =>
    Listener.layer({
      ...source,
      onError,
      handler: ({ args }) =>
        broken.has(args.n) ? Effect.fail(`no ${args.n}`) : Effect.sync(() => log.push(`+${args.n}`)),
      onRetract: ({ args }) => Effect.sync(() => log.push(`-${args.n}`)),
    })
  return {
    broken,
    withPolicy,
    layer: withPolicy("park"),
    sees: (...all: Array<string>) => eventually(() => void expect(log).toEqual(all)),
  }
}
const isEmpty = eventually(() => Effect.map(Task.queues, (queues) => expect(queues).not.toContain(QUEUE)))

describe("parked events", () => {
  it.live("are listed with their error, and retried through the handler until it takes them", () =>
    onChain(function* (chain) {
      const { layer, sees, broken } = setup()
      yield* ask(chain, 1, 2, 3)
      yield* boot(chain, [layer])
      yield* checkpointAt("asks", 1)
      const [letter] = yield* dead(QUEUE)
      expect(letter).toMatchObject({ key: (yield* chain.logs)[1].id, payload: { args: { n: 2n } } })
      expect(letter.error).toContain("no 2")
      expect(yield* Task.retry(QUEUE, "all")).toBe(1)
      yield* eventually(() => Effect.map(dead(QUEUE), (all) => expect(all).toMatchObject([{ failures: 1 }])))
      broken.clear()
      yield* Task.retry(QUEUE, [letter.key])
      yield* sees("+1", "+3", "+2")
      yield* isEmpty
    }),
  )

  it.live("are retracted in their place, before the new branch, once a retry has delivered them", () =>
    onChain(function* (chain) {
      const { layer, sees, broken } = setup()
      yield* ask(chain, 1, 2, 3)
      const first = yield* boot(chain, [layer])
      yield* checkpointAt("asks", 1)
      broken.clear()
      yield* Task.retry(QUEUE, "all")
      yield* isEmpty
      yield* first.stop
      yield* chain.reorg(1)
      yield* ask(chain, 4)
      yield* boot(chain, [layer])
      yield* sees("+1", "+3", "+2", "-3", "-2", "-1", "+4")
    }),
  )

  it.live.each(["dead", "retried", "failed again", "purged", "no longer parking"])(
    "vanish with their block, and reach no handler (%s)",
    (state) =>
      onChain(function* (chain) {
        const { layer, sees, broken, withPolicy } = setup()
        yield* ask(chain, 2)
        const first = yield* boot(chain, [layer])
        yield* checkpointAt("asks", 1)
        if (state === "failed again") {
          yield* Task.retry(QUEUE, "all")
          yield* eventually(() => Effect.map(dead(QUEUE), (all) => expect(all).toMatchObject([{ failures: 1 }])))
        }
        yield* first.stop
        broken.clear()
        if (state === "retried") expect(yield* Task.retry(QUEUE, "all")).toBe(1)
        if (state === "purged") expect(yield* Task.purge(QUEUE, "all")).toBe(1)
        yield* chain.reorg(1)
        yield* ask(chain, 4)
        yield* boot(chain, [state === "no longer parking" ? withPolicy("retry") : layer])
        yield* isEmpty
        yield* sees("+4")
      }),
  )

  it.live("can be retried after they have left the journal", () =>
    onChain(function* (chain) {
      const { layer, sees, broken } = setup()
      yield* ask(chain, 2)
      yield* chain.mine(400)
      yield* boot(chain, [layer])
      yield* checkpointAt("asks", 401)
      broken.clear()
      yield* Task.retry(QUEUE, "all")
      yield* isEmpty
      yield* sees("+2")
    }),
  )

  it.live("wait for the event in hand, since a handler gets one at a time", () =>
    onChain(function* (chain) {
      const release = yield* Deferred.make()
      const log: Array<string> = []
      const handler = ({ args }: any) =>
        Effect.gen(function* () {
          if (log.push(`begin ${args.n}`) === 1) return yield* Effect.fail("no")
          if (args.n === 2n) yield* release
          log.push(`end ${args.n}`)
        })
      yield* ask(chain, 1)
      yield* boot(chain, [Listener.layer({ ...source, handler })])
      yield* checkpointAt("asks", 1)
      yield* ask(chain, 2)
      yield* eventually(() => void expect(log).toContain("begin 2"))
      yield* Task.retry(QUEUE, "all")
      yield* eventually(() => Effect.map(Task.counts(QUEUE), ({ running }) => expect(running).toBe(1)))
      yield* Deferred.succeed(release, 1)
      yield* isEmpty
      expect(log).toEqual(["begin 1", "begin 2", "end 2", "begin 1", "end 1"])
    }),
  )

  it.live("with transactional, leave no row of a failed retry and one row of a good one", () =>
    onChain(
      function* (chain) {
        const sql = yield* SqlClient.SqlClient
        yield* sql`CREATE TABLE seen (n INTEGER)`
        let failures = 2
        const layer = Listener.layer({
          ...source,
          transactional: true,
          handler: ({ args }) =>
            Effect.tap(sql`INSERT INTO seen VALUES (${args.n})`, () =>
              failures-- > 0 ? Effect.fail("no") : Effect.void,
            ),
          onRetract: ({ args }) => sql`DELETE FROM seen WHERE n = ${args.n}`,
        })
        yield* ask(chain, 7)
        yield* boot(chain, [layer])
        yield* checkpointAt("asks", 1)
        yield* Task.retry(QUEUE, "all")
        yield* eventually(() => Effect.map(dead(QUEUE), (all) => expect(all).toMatchObject([{ failures: 1 }])))
        expect(yield* sql`SELECT n FROM seen`).toEqual([])
        yield* Task.retry(QUEUE, "all")
        yield* isEmpty
        expect(yield* sql`SELECT n FROM seen`).toEqual([{ n: 7 }])
        yield* chain.reorg(1)
        yield* checkpointAt("asks", 2)
        expect(yield* sql`SELECT n FROM seen`).toEqual([])
      },
      SqliteStore.layer({ filename: ":memory:" }),
    ),
  )

  it.live("of a signal go through its gate again, and their jobs are retracted", () =>
    onChain(function* (chain) {
      let failures = 1
      const task = Task.make({ name: "t", handler: () => Effect.void })
      const gate = () => (failures-- > 0 ? Effect.fail("down") : Effect.succeed(true))
      yield* ask(chain, 1)
      yield* boot(chain, [Signal.events({ ...source, gate, tasks: [task] })])
      yield* checkpointAt("asks", 1)
      expect(yield* Task.queues).toEqual([QUEUE])
      yield* Task.retry(QUEUE, "all")
      yield* isEmpty
      expect((yield* Task.counts(task)).waiting).toBe(1)
      yield* chain.reorg(1)
      yield* checkpointAt("asks", 2)
      expect(yield* Task.queues).toEqual([])
    }),
  )
})
