/** One script per operation, which makes each atomic. Every key that a script touches is passed to it as a key. */
import { createHash } from "node:crypto"
import { format, storeParts } from "./layout.js"
import { library } from "./queue.lua.js"

/** Lua that takes one JSON argument. */
export interface Script {
  readonly lua: string
  readonly sha: string
}

const start = `
local call, input = redis.call, cjson.decode(ARGV[1])
local store = { ${storeParts.map((part, at) => `${part} = KEYS[${at + 1}]`).join(", ")} }
local own = ${storeParts.length + 1}
`

/** Checked each time: a server can come back empty, and a newer process can migrate the store. */
const checkFormat = `
local format = call('GET', store.format)
if format ~= '${format}' then return redis.error_reply('FORMAT ' .. (format and (tonumber(format) or 'unknown') or 'lost')) end
`

const script = (...parts: ReadonlyArray<string>): Script => {
  const lua = start + parts.join("\n")
  return { lua, sha: createHash("sha1").update(lua).digest("hex") }
}

const onQueue = (body: string): Script => script(checkFormat, library, "local q = queueAt(own, input.queue)", body)

/** Marks an empty store with its format, or else gives null. Then gives what the server says of persistence and memory. */
export const open: Script = script(
  `if call('EXISTS', unpack(KEYS)) == 0 then
    if not input.mayCreate then return false end
    call('SET', store.format, '${format}')
  end`,
  checkFormat,
  `local info = redis.pcall('INFO')
  return type(info) == 'string' and info or ''`,
)

/** Gives `<version>:<value>`, or null. */
export const read: Script = script(checkFormat, "return call('HGET', store.records, input.name)")

/** Gives keys and values in turn. */
export const entries: Script = script(checkFormat, "return call('HGETALL', KEYS[own])")

/** Gives a value, or null. */
export const entry: Script = script(checkFormat, "return call('HGET', KEYS[own], input.key)")

/** Gives pairs of a name and `<version>:<value>`. */
export const list: Script = script(
  checkFormat,
  String.raw`local found = call('ZRANGEBYLEX', store.names, '[' .. input.prefix, '(' .. input.prefix .. '\255')
  for at, name in ipairs(found) do found[at] = { name, call('HGET', store.records, name) } end
  return found`,
)

/** Deletes a record. */
export const remove: Script = script(
  checkFormat,
  `call('HDEL', store.records, input.name)
  call('ZREM', store.names, input.name)
  call('UNLINK', KEYS[own])`,
)

/** Gives 1, or 0 for a conflict. */
export const commit: Script = script(
  checkFormat,
  library,
  `local record = call('HGET', store.records, input.name)
  if (record and record:match('^%d+') or '0') ~= input.version then return 0 end
  local function inChunks(command, items)
    for at = 1, #items, 1000 do call(command, KEYS[own], unpack(items, at, math.min(at + 999, #items))) end
  end
  call('HSET', store.records, input.name, input.record)
  if not record then call('ZADD', store.names, 0, input.name) end
  inChunks('HDEL', input.remove)
  inChunks('HSET', input.put)
  applyChanges(own + 1)
  return 1`,
)

/** Applies job changes. */
export const apply: Script = script(checkFormat, library, "applyChanges(own)")

/** Gives the refused keys, the renewed holds, the claimed jobs and the next due time. */
export const exchange: Script = onQueue(`
  local refused, renewed, claimed, nextDue = {}, {}, {}, false
  local function held(hold)
    local job = load(q, hold.key)
    return job and job.lease == hold.lease and job
  end
  for _, outcome in ipairs(input.settle) do
    local job = held(outcome)
    if job then settle(q, job, outcome) else refused[#refused + 1] = outcome.key end
  end
  for _, hold in ipairs(input.renew) do
    local job = held(hold)
    if job then
      job.due = input.leaseEnd
      save(q, hold.key, job, 'running')
      renewed[#renewed + 1] = { hold.key, job.source and 0 or 1 }
    end
  end
  for _, from in ipairs({ 'running', 'waiting' }) do
    for _, place in ipairs(call('ZRANGEBYSCORE', q[from], '-inf', input.now, 'LIMIT', 0, input.claim - #claimed)) do
      local key = place:sub(17)
      local job = load(q, key)
      if from == 'running' then job.lapses = job.lapses + 1 end
      job.state, job.due, job.lease = 'running', input.leaseEnd, input.lease
      claimed[#claimed + 1] = describe(q, key, save(q, key, job, from))
    end
  end
  if #claimed < input.claim then
    for _, index in ipairs({ q.running, q.waiting }) do
      local due = call('ZRANGE', index, 0, 0, 'WITHSCORES')[2]
      if due and (not nextDue or tonumber(due) < tonumber(nextDue)) then nextDue = due end
    end
  end
  return { refused, renewed, claimed, nextDue }`)

/** Gives a job, or null. */
export const get: Script = onQueue("return call('HEXISTS', q.jobs, input.key) == 1 and describe(q, input.key)")

/** Gives how many jobs there are in all, and how many are running, done and dead. */
export const counts: Script = onQueue(
  "return { call('HLEN', q.jobs), call('ZCARD', q.running), call('ZCARD', q.done), call('ZCARD', q.dead) }",
)

/** Gives the names of the queues that hold jobs. */
export const queues: Script = script(checkFormat, "return call('SMEMBERS', store.queues)")

/** Gives pairs of an order and a dead letter. */
export const dead: Script = onQueue(`
  local found = call('ZRANGEBYSCORE', q.dead, '(' .. input.after, '+inf', 'LIMIT', 0, input.limit)
  for at, place in ipairs(found) do found[at] = { place:sub(1, 16), describe(q, place:sub(17)) } end
  return found`)

const onDead = (each: string, after = ""): Script =>
  onQueue(`
  local count = 0
  for _, key in ipairs(input.keys) do
    local job = load(q, key)
    if job and job.state == 'dead' then
      ${each}
      count = count + 1
    end
  end
  ${after}
  return count`)

/** Restarts dead letters, and gives their number. */
export const retry: Script = onDead(
  "save(q, key, restart(job, input.now), 'dead')",
  "announce({ name = q.name, notice = 'work' })",
)

/** Deletes dead letters, and gives their number. */
export const purge: Script = onDead("remove(q, key, job)")

/** Deletes done jobs whose time is up, and gives their number. */
export const prune: Script = onQueue(`
  local old = call('ZRANGEBYSCORE', q.done, '-inf', input.now, 'LIMIT', 0, input.limit)
  for _, place in ipairs(old) do remove(q, place:sub(17), load(q, place:sub(17))) end
  return #old`)
