/** Plain async code, with no Effect: `npx tsx examples/async.ts`. */
import * as Promises from "chainwarden/Promises"
import * as SqliteStore from "chainwarden/SqliteStore"
import { sandbox } from "./demo/sandbox.js"

const abi = ["event Transfer(address indexed from, address indexed to, uint256 amount)"] as const

// A local chain with a token on it. In your program, these are your provider's URL and your contract's address.
const { url, token, trade, close } = await sandbox()

// Give the store a real file, and a restart goes on where this run stopped.
const warden = await Promises.start({ endpoints: [url], store: SqliteStore.layer({ filename: ":memory:" }) })
await warden.sql("CREATE TABLE IF NOT EXISTS transfers (id TEXT PRIMARY KEY, recipient TEXT, amount TEXT)")

// A handler. Its rows commit together with the checkpoint, so each is written exactly once.
const recorder = await warden.listen({
  name: "recorder",
  address: token,
  abi,
  fromBlock: 0,
  toBlock: 6,
  transactional: true,
  handler: async ({ id, args }, { sql }) => {
    await sql("INSERT INTO transfers VALUES (?, ?, ?)", [id, args.to, args.amount.toString()])
  },
  onRetract: ({ id }, { sql }) => sql("DELETE FROM transfers WHERE id = ?", [id]),
})

const trading = trade(5)

// A loop. `args` has its types from the ABI, and `removed` marks an event that a reorg took back.
const enough = new AbortController()
for await (const event of warden.events({ address: token, abi, fromBlock: 2, signal: enough.signal })) {
  const amount: bigint = event.removed ? -event.args.amount : event.args.amount
  console.log(`block ${event.blockNumber}: ${amount} to ${event.args.to}`)
  if (event.blockNumber === 6n) enough.abort()
}

await Promise.all([trading, recorder.done])
const [row] = await warden.sql<{ count: number }>("SELECT count(*) AS count FROM transfers")
console.log(`The table holds ${row?.count} transfers.`)

await warden.stop()
await close()
