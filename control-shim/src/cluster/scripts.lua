-- Grants and renews a node's lease, and writes rows for its holder. layout.rs names the keys.
--
-- A version is an epoch and a count of writes. The epoch grows whenever another process becomes
-- active.
local step, name, token, own_epoch, own_count, lease_ms, sent_at, first, second = unpack(ARGV)
local own = keys_of(name)
own_epoch, own_count = tonumber(own_epoch), tonumber(own_count)

local stored = redis.call('HMGET', own.version, 'epoch', 'count', 'writer', 'sent_at')
local epoch, count = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
local holder_epoch, holder = string.match(redis.call('GET', own.lease) or '', '(%d+) (%x+)')
-- A holder from an earlier epoch does not count: it has the lease only because Redis lost the later
-- epoch.
local is_held = holder and holder ~= token and tonumber(holder_epoch) >= own_epoch

local function now_ms()
  local now = redis.call('TIME')
  return now[1] * 1000 + math.floor(now[2] / 1000)
end

local function set_lease(as_epoch)
  redis.call('SET', own.lease, string.format('%d %s', as_epoch, token), 'PX', lease_ms)
end

local function announce_change(...)
  redis.call('XADD', shared.news, 'MAXLEN', '~', 100000, '*', 'node', name, ...)
end

local function table_of(row)
  return row[1]:match('^[^/]*')
end

-- Whether another node has a UE, user or group that these rows would give to this one.
local function is_taken(written)
  local has_home, all = { [tables.ue] = true, [tables.user] = true, [tables.group] = true }, {}
  for index, node in ipairs(redis.call('HKEYS', shared.nodes)) do
    all[index] = keys_of(node).rows
  end
  for _, row in ipairs(written) do
    if #all > 1 and row[2] ~= cjson.null and has_home[table_of(row)] and redis.call('HEXISTS', own.rows, row[1]) == 0 then
      for _, hash in ipairs(all) do
        if redis.call('HEXISTS', hash, row[1]) == 1 then
          return true
        end
      end
    end
  end
end

-- Saves the previous values of the rows that other nodes act on. A writer that never gets the
-- answer rolls its write back, although Redis has applied it. Other nodes cannot undo what they do
-- about a subscription, or about a group that may have one. So they see the previous value until
-- the writer confirms the write.
local function save_previous_values(written)
  for _, row in ipairs(written) do
    local kind = table_of(row)
    if kind == tables.group or kind == tables.visit then
      local before = redis.call('HGET', own.rows, row[1])
      if (before or kind == tables.visit) and (before or cjson.null) ~= row[2] then
        redis.call('HSETNX', own.former, row[1], before or '')
      end
    end
  end
end

local function confirm()
  for _, row in ipairs(redis.call('HKEYS', own.former)) do
    announce_change('group', row:match('/(.*)'))
  end
  redis.call('DEL', own.former)
end

-- Notes that Redis lacks this node's rows. Other nodes may have lost theirs too, and get a second
-- to notice.
local function mark_rows_lost()
  redis.call('DEL', own.whole)
  redis.call('SET', shared.refilling, 1, 'PX', 1000)
end

local function put(hash, written)
  for _, row in ipairs(written) do
    if row[2] == cjson.null then
      redis.call('HDEL', hash, row[1])
    else
      redis.call('HSET', hash, row[1], row[2])
    end
  end
end

local function publish(after, new_epoch, new_count, json)
  epoch, count = new_epoch, new_count
  redis.call('HSET', own.version, 'epoch', epoch, 'count', count)
  redis.call('XADD', own.changes, '*', 'after', after, 'version', string.format('%d-%d', epoch, count), 'rows', json)
end

local function answer(status)
  return { status, epoch, count }
end

if step == 'seek' then
  -- A standby tries for the lease. It gets the lease only if it has read every write.
  if is_held then
    local now = math.floor(now_ms() / 1000)
    redis.call('ZREMRANGEBYSCORE', own.standbys, '-inf', now - 2)
    redis.call('ZADD', own.standbys, now, token)
    return answer('held')
  elseif now_ms() > tonumber(first) then
    -- Redis's clock is later than the standby expected. It may have been set forward, which would
    -- have ended a lease that is still being renewed.
    return answer('held')
  elseif epoch > own_epoch or (epoch == own_epoch and count > own_count) then
    return answer('behind')
  end
  -- A node's first epoch is lower the later it starts. A history that begins on an emptied Redis is
  -- therefore never mistaken for the earlier history, and loses to it.
  local next_epoch = own_epoch > 0 and own_epoch + 1 or 2 ^ 43 - now_ms()
  set_lease(next_epoch)
  redis.call('ZREM', own.standbys, token)
  if epoch ~= own_epoch or count ~= own_count then
    mark_rows_lost()
    return answer('lacking')
  end
  publish(string.format('%d-%d', epoch, count), next_epoch, 0, '[]')
  return answer('ok')
end

-- An expired lease still belongs to the active process, unless another process has held it since.
if is_held or epoch > own_epoch then
  return answer('superseded')
elseif step == 'release' then
  redis.call('DEL', own.lease, own.whole)
  return answer('ok')
end
set_lease(own_epoch)
if redis.call('HSETNX', shared.nodes, name, '{}') == 1 then
  redis.call('SREM', shared.gone, name)
end

if step == 'describe' then
  redis.call('HSET', shared.nodes, name, first)
  -- List the peers too, so that a node that was down when Redis lost its data is shown as down.
  for _, peer in ipairs(cjson.decode(first).peers) do
    if redis.call('SISMEMBER', shared.gone, peer) == 0 then
      redis.call('HSETNX', shared.nodes, peer, '{}')
    end
  end
  return answer('ok')
elseif step ~= 'renew' then
  -- A write that its sender has given up on must not be applied after the sender's later writes.
  if stored[3] == token and tonumber(sent_at) < tonumber(stored[4]) then
    return answer('late')
  end
  redis.call('HSET', own.version, 'writer', token, 'sent_at', sent_at)
end

if step == 'draft' then
  if second == 'first' then
    redis.call('UNLINK', own.draft)
  end
  put(own.draft, cjson.decode(first))
elseif step == 'replace' then
  if redis.call('HLEN', own.draft) ~= tonumber(first) then
    return answer('lacking')
  end
  redis.call('UNLINK', own.rows, own.former)
  redis.call('RENAME', own.draft, own.rows)
  publish('none', own_epoch, own_count + 1, '[]')
elseif epoch < own_epoch or count < own_count then
  -- Redis has lost writes, in a failover or a restart.
  mark_rows_lost()
  return answer('lacking')
elseif step == 'write' then
  local written = cjson.decode(first)
  if is_taken(written) then
    return answer('taken')
  end
  save_previous_values(written)
  put(own.rows, written)
  publish(string.format('%d-%d', epoch, count), epoch, count + 1, first)
else
  redis.call('XTRIM', own.changes, 'MINID', string.format('%d', now_ms() - first))
  if count == own_count then
    confirm()
  end
  -- While this key exists, other nodes take a missing row to mean that it was deleted.
  if not redis.call('SET', own.whole, 1, 'PX', lease_ms, 'GET') then
    announce_change()
  end
end
return answer('ok')
