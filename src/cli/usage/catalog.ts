/** Every command: its flags, examples and exit codes. */
import * as Flags from "./flags.js"
import { one, type Spec, text, toggle } from "./spec.js"

const TRANSFER = '"event Transfer(address indexed from, address indexed to, uint256 value)"'
const BLOCKS = "A BLOCK is a number (21000000, 21_000_000 or hex), earliest, latest, safe, finalized or latest-N."
const UNFINISHED = "A signal stopped it before the last block."
const UNANSWERED = "An endpoint did not answer, so the cross-check is incomplete."

/** `chainwarden tail` */
export const tail = {
  name: "tail",
  summary: "Follow events, and write each as a line of JSON.",
  details: `An event that a reorg takes back is written again with "removed":true. ${BLOCKS}`,
  flags: { ...Flags.reading("latest"), ...Flags.serving },
  needs: ["rpc"],
  examples: [
    ["Watch a token's transfers", `--rpc ws://127.0.0.1:8545 --address $TOKEN\n--abi ${TRANSFER}`],
    [
      "Keep a file of every event, across restarts and outages",
      "--rpc $RPC_A --rpc $RPC_B --address $VAULT --abi Vault.json\n--from-block 21_000_000 --db state.db --out events.ndjson",
    ],
  ],
  exits: { 0: "Stopped by SIGINT or SIGTERM, or the reader of stdout went away." },
} satisfies Spec

/** `chainwarden replay` */
export const replay = {
  name: "replay",
  summary: "Write the events of a range of blocks as lines of JSON, and end.",
  details: `With --db, a replay that was stopped goes on where it was. ${BLOCKS}`,
  flags: {
    ...Flags.reading("latest-500000"),
    toBlock: one("to-block", "BLOCK", "The last block. Default: the head at the start.", Flags.block),
    chunkSize: one("chunk-size", "N", "Blocks per query. By default it adapts.", Flags.whole),
    chunkSleep: one("chunk-sleep", "TIME", "Make one query at a time, and rest this long after each.", Flags.duration),
    giveUpAfter: Flags.giveUpAfter,
    ...Flags.serving,
  },
  needs: ["rpc"],
  examples: [
    ["Count the logs of the last 1,000 blocks", "--rpc $RPC --address $TOKEN --from-block latest-999 | wc -l"],
    [
      "Export a contract's history",
      "--rpc $RPC --address $VAULT --abi Vault.json --from-block earliest\n--to-block finalized --db state.db --out events.ndjson",
    ],
  ],
  exits: { 3: UNANSWERED, 130: UNFINISHED },
} satisfies Spec

/** `chainwarden run` */
export const run = {
  name: "run",
  summary: "Run the listeners, replays and cross-checks of a config file.",
  details:
    "The file is YAML or JSON. Events go to stdout, a file, a webhook or a module of yours. The package's docs/config.md lists the keys.",
  operands: { usage: "CONFIG", least: 1, most: 1 },
  flags: { check: toggle("check", "Check the file, say what it would run, and end."), ...Flags.serving },
  examples: [
    ["Run a config file, with a status page", "config.yaml --status-port 9464"],
    ["Check it before a deployment", "config.yaml --check"],
  ],
  exits: {
    0: "Everything reached its last block, or a signal stopped a run that has none.",
    1: "It failed while running, or a cross-check found omissions.",
    3: UNANSWERED,
    130: UNFINISHED,
  },
} satisfies Spec

/** `chainwarden status` */
export const status = {
  name: "status",
  summary: "Show the supervision tree and lags of a running process, or a store's checkpoints.",
  flags: {
    url: one("url", "URL", "The status server of a running process.", Flags.httpUrl),
    db: Flags.db,
    rpc: Flags.network.rpc,
    json: Flags.json,
  },
  examples: [
    ["Ask a process that has --status-port 9464", "--url http://127.0.0.1:9464"],
    ["Read a store, and measure its lags against a node", "--db state.db --rpc $RPC"],
  ],
  exits: { 1: "The process is not healthy, or it, the store or the node cannot be read." },
} satisfies Spec

/** `chainwarden crosscheck` */
export const crosscheck = {
  name: "crosscheck",
  summary: "Read a range of blocks from every endpoint, and say which leaves out what.",
  details: `Each omission is a line on stdout, and the verdict goes to stderr. ${BLOCKS}`,
  flags: {
    ...Flags.network,
    ...Flags.filter,
    fromBlock: one("from-block", "BLOCK", "The first block. Default: latest-1000.", Flags.block),
    toBlock: one("to-block", "BLOCK", "The last block. Default: the one before the head.", Flags.block),
    giveUpAfter: Flags.giveUpAfter,
    json: toggle("json", 'Write each omission as its event\'s line of JSON, with "omittedBy".'),
    ...Flags.serving,
  },
  needs: ["rpc"],
  examples: [["Audit two providers", "--rpc $RPC_A --rpc $RPC_B --address $TOKEN\n--from-block latest-10000"]],
  exits: {
    0: "Every endpoint answered, and all agree.",
    1: "An endpoint left out logs, or the check failed.",
    3: UNANSWERED,
    130: UNFINISHED,
  },
} satisfies Spec

/** `chainwarden doctor` */
export const doctor = {
  name: "doctor",
  summary: "Probe endpoints: chain id, tags, range cap, subscriptions and archive depth.",
  flags: {
    ...Flags.network,
    attemptTimeout: one("attempt-timeout", "TIME", "How long to wait for each answer. Default: 10s.", Flags.duration),
    json: Flags.json,
  },
  needs: ["rpc"],
  examples: [["Check two providers for Ethereum", "--rpc $RPC_A --rpc $RPC_B --chain-id 1"]],
  exits: { 0: "A listener can use every endpoint.", 1: "An endpoint is unusable, or they are on different chains." },
} satisfies Spec

/** `chainwarden reset` */
export const reset = {
  name: "reset",
  summary: "Rewind one listener's checkpoint, or forget it.",
  details:
    "It says what follows from the change. It retracts no event and cuts no file. A process that runs the listener stops at its next write.",
  flags: {
    db: Flags.db,
    name: text("name", "NAME", 'The listener, replay or cross-check. Default: "default".'),
    fromBlock: one("from-block", "N", "Deliver again from this block on.", Flags.whole),
    noRetract: toggle("no-retract", "Never retract what was delivered from that block on: you have undone it."),
    forget: toggle("forget", "Delete the checkpoint, so that the next start is a first one."),
    dryRun: toggle("dry-run", "Say what would happen, and change nothing."),
  },
  needs: ["db"],
  examples: [
    ["Deliver again from a block", "--db state.db --name deposits --from-block 21_000_000"],
    ["See what forgetting would do", "--db state.db --name deposits --forget --dry-run"],
  ],
} satisfies Spec

const QUEUES = "A QUEUE is a task's name, or listener:NAME for a listener's parked events."

/** `chainwarden tasks list` */
export const tasksList = {
  name: "tasks list",
  summary: "Count the jobs of every queue, or list the dead letters of one.",
  details: QUEUES,
  operands: { usage: "[QUEUE]", least: 0, most: 1 },
  flags: { db: Flags.db, json: toggle("json", "Write lines of JSON, with each job's payload.") },
  needs: ["db"],
  examples: [
    ["See every queue", "--db state.db"],
    ["See why events were parked", "listener:deposits --db state.db"],
  ],
} satisfies Spec

const onDeadLetters = (verb: string, summary: string) =>
  ({
    name: `tasks ${verb}`,
    summary,
    details: QUEUES,
    operands: { usage: "QUEUE [KEY...]", least: 1, most: Number.POSITIVE_INFINITY },
    flags: { db: Flags.db, all: toggle("all", "Every dead letter of the queue.") },
    needs: ["db"],
    examples: [
      ["One job", "notify order-17 --db state.db"],
      ["All of a listener's parked events", "listener:deposits --all --db state.db"],
    ],
    exits: { 1: "A key is not that of a dead letter, or the store failed." },
  }) satisfies Spec

/** `chainwarden tasks retry` */
export const tasksRetry = onDeadLetters("retry", "Give dead letters a fresh set of attempts.")

/** `chainwarden tasks purge` */
export const tasksPurge = onDeadLetters("purge", "Delete dead letters.")

/** The commands, in the order of the help. */
export const all: ReadonlyArray<Spec> = [
  ...[tail, replay, run, status, crosscheck, doctor, reset],
  ...[tasksList, tasksRetry, tasksPurge],
]
