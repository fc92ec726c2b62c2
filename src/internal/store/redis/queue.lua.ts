/** Lua for the jobs of a queue: their indexes, and the rules of `../rules.ts`. Times stay strings, which Lua cannot round. */
import { queueParts } from "./layout.js"

const indexes = String.raw`
local function queueAt(at, name)
  return { name = name, ${queueParts.map((part, offset) => `${part} = KEYS[at + ${offset}]`).join(", ")} }
end

local function nextOrder() return string.format('%016d', call('INCR', store.serial)) end
local function isActive(state) return state == 'waiting' or state == 'running' end

-- What follows 'name' and NUL in the first members of an index that start so.
local function under(index, name, limit)
  local members = call('ZRANGEBYLEX', index, '[' .. name .. '\0', '(' .. name .. '\1', 'LIMIT', 0, limit)
  for at, member in ipairs(members) do members[at] = member:sub(#name + 2) end
  return members
end

local function load(q, key)
  local json = call('HGET', q.jobs, key)
  return json and cjson.decode(json)
end

local function describe(q, key, json)
  return { key, json or call('HGET', q.jobs, key), call('HGET', q.payloads, key) }
end

local function leave(q, key, job, state, staysActive)
  local wasHead = call('ZREM', q[state], job.order .. key) == 1
  if not job.group or not isActive(state) or staysActive then return end
  call('ZREM', q.groups, job.group .. '\0' .. job.order .. key)
  local successor = wasHead and under(q.groups, job.group, 1)[1]
  if successor then call('ZADD', q.waiting, load(q, successor:sub(17)).due, successor) end
end

-- Stores a job that was in the state 'from', or is new.
local function save(q, key, job, from)
  local active = isActive(job.state)
  local arrives = active and not isActive(from)
  if from then leave(q, key, job, from, active) end
  if arrives or not from then job.order = nextOrder() end
  if job.state ~= 'running' then job.lease = nil end
  local place, json = job.order .. key, cjson.encode(job)
  call('HSET', q.jobs, key, json)
  if job.group and arrives then call('ZADD', q.groups, 0, job.group .. '\0' .. place) end
  if not (job.group and active) or under(q.groups, job.group, 1)[1] == place then
    call('ZADD', q[job.state], job.state == 'dead' and job.order or job.due, place)
  end
  return json
end

local function link(q, key, source)
  if source ~= '' then call('ZADD', q.sources, 0, source .. '\0' .. key) end
end

local function unlink(q, key, source)
  if source and source ~= '' then call('ZREM', q.sources, source .. '\0' .. key) end
end

local function addExtraSource(q, key, source, payload)
  local order = nextOrder()
  if call('HSETNX', q.spares, key .. '\0' .. source, order .. payload) == 0 then return end
  call('ZADD', q.heirs, 0, key .. '\0' .. order .. source)
end

-- Removes an extra source, and gives its payload.
local function takeExtraSource(q, key, source)
  local stored = call('HGET', q.spares, key .. '\0' .. source)
  if not stored then return nil end
  call('HDEL', q.spares, key .. '\0' .. source)
  call('ZREM', q.heirs, key .. '\0' .. stored:sub(1, 16) .. source)
  return stored:sub(17)
end

local function remove(q, key, job)
  leave(q, key, job, job.state, false)
  call('HDEL', q.jobs, key)
  call('HDEL', q.payloads, key)
  unlink(q, key, job.source)
  for _, extra in ipairs(under(q.heirs, key, -1)) do
    takeExtraSource(q, key, extra:sub(17))
    unlink(q, key, extra:sub(17))
  end
  if call('EXISTS', q.jobs) == 0 then call('SREM', store.queues, q.name) end
end
`

const rules = `
local function isForgotten(job) return job.state == 'done' and tonumber(job.due) <= tonumber(input.now) end

local function restart(job, due)
  job.state, job.due, job.since = 'waiting', due, due
  job.lapses, job.failures, job.failedAt, job.error = 0, 0, '0', nil
  return job
end

local function revise(q, key, job, source, payload)
  job.source, job.revision = source, job.revision + 1
  if payload then call('HSET', q.payloads, key, payload) end
end

local function enqueue(q, change)
  local key, source = change.key, change.source
  local job = load(q, key)
  if not job or isForgotten(job) then
    if job then remove(q, key, job) end
    job = restart({ source = source, group = change.group, revision = 0 }, change.dead and input.now or change.due)
    if change.dead then job.state, job.error = 'dead', change.dead end
    call('HSET', q.payloads, key, change.payload)
    call('SADD', store.queues, q.name)
    save(q, key, job)
  elseif not job.source then
    local from = job.state
    revise(q, key, job, source, change.payload)
    save(q, key, from == 'running' and job or restart(job, input.now), from)
  elseif job.source == source or job.source == '' then
    return
  else
    addExtraSource(q, key, source, change.payload)
  end
  link(q, key, source)
end

local function orphan(q, key, job, due)
  if isForgotten(job) then return remove(q, key, job) end
  local from, extra = job.state, under(q.heirs, key, 1)[1]
  if extra then
    revise(q, key, job, extra:sub(17), takeExtraSource(q, key, extra:sub(17)))
    return save(q, key, (isActive(from) or job.applied) and job or restart(job, input.now), from)
  end
  if from ~= 'running' and not job.applied then return remove(q, key, job) end
  revise(q, key, job, nil)
  save(q, key, from == 'running' and job or restart(job, due), from)
end

local function retract(q, change)
  local owned = {}
  for _, key in ipairs(under(q.sources, change.source, -1)) do
    unlink(q, key, change.source)
    if not takeExtraSource(q, key, change.source) then owned[#owned + 1] = { key = key, job = load(q, key) } end
  end
  table.sort(owned, function(a, b) return tonumber(a.job.order) < tonumber(b.job.order) end)
  for _, one in ipairs(owned) do orphan(q, one.key, one.job, change.due) end
end

local function settle(q, job, outcome)
  local key = outcome.key
  job.applied = outcome.applied
  if job.revision ~= outcome.revision then
    if not job.source and not job.applied then return remove(q, key, job) end
    return save(q, key, restart(job, input.now), 'running')
  end
  if outcome.state == 'gone' then return remove(q, key, job) end
  job.state, job.due, job.lapses = outcome.state, outcome.due, 0
  job.failures, job.failedAt, job.error = outcome.failures, outcome.failedAt, outcome.error
  save(q, key, job, 'running')
end

-- A user who may not publish must not fail a script that has written.
local function announce(queue)
  redis.pcall('PUBLISH', input.channel, input.origin .. ':' .. queue.notice .. ':' .. queue.name)
end

-- The keys of input.queues start at 'at'.
local function applyChanges(at)
  for index, queue in ipairs(input.queues) do
    local q = queueAt(at + (index - 1) * ${queueParts.length}, queue.name)
    for _, change in ipairs(queue.changes) do
      if change.key then enqueue(q, change) else retract(q, change) end
    end
    announce(queue)
  end
end
`

/** The functions that scripts on queues are written with. */
export const library: string = indexes + rules
