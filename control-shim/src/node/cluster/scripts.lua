-- Every change to a node's keys. Only the holder of the lease can make one.
--
-- A version is an epoch, which grows whenever another process takes charge, and a count of writes.
local lease, version, rows, changes, draft = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local step, token = ARGV[1], ARGV[2]
local own_epoch, own_count = tonumber(ARGV[3]), tonumber(ARGV[4])
local lease_ms, sent_at, first, second = ARGV[5], ARGV[6], ARGV[7], ARGV[8]

local stored = redis.call('HMGET', version, 'epoch', 'count', 'writer', 'sent_at')
local epoch, count = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
local holder_epoch, holder = string.match(redis.call('GET', lease) or '', '(%d+) (%x+)')
-- A holder from an earlier epoch has the lease only because Redis has forgotten the later one.
local is_held = holder and holder ~= token and tonumber(holder_epoch) >= own_epoch

local function now_ms()
  local now = redis.call('TIME')
  return now[1] * 1000 + math.floor(now[2] / 1000)
end

local function hold(as_epoch)
  redis.call('SET', lease, string.format('%d %s', as_epoch, token), 'PX', lease_ms)
end

local function put(hash, json)
  for _, row in ipairs(cjson.decode(json)) do
    if row[2] == cjson.null then
      redis.call('HDEL', hash, row[1])
    else
      redis.call('HSET', hash, row[1], row[2])
    end
  end
end

local function publish(after, new_epoch, new_count, json)
  epoch, count = new_epoch, new_count
  redis.call('HSET', version, 'epoch', epoch, 'count', count)
  redis.call('XADD', changes, '*', 'after', after, 'version', string.format('%d-%d', epoch, count), 'rows', json)
end

local function answer(word)
  return { word, epoch, count }
end

if step == 'seek' then
  -- A standby's try. It gets the lease only with all that has been written.
  if is_held then
    return answer('held')
  elseif epoch > own_epoch or (epoch == own_epoch and count > own_count) then
    return answer('behind')
  end
  -- First epochs count down with time. So a history that is begun on an emptied Redis is never
  -- mistaken for the one before, and gives way to it.
  local next_epoch = own_epoch > 0 and own_epoch + 1 or 2 ^ 43 - now_ms()
  hold(next_epoch)
  if epoch ~= own_epoch or count ~= own_count then
    return answer('lacking')
  end
  publish(string.format('%d-%d', epoch, count), next_epoch, 0, '[]')
  return answer('ok')
end

-- A lease that has lapsed is still the active's, as long as nobody else has had it.
if is_held or epoch > own_epoch then
  return answer('deposed')
elseif step == 'release' then
  redis.call('DEL', lease)
  return answer('ok')
end
hold(own_epoch)

if step ~= 'renew' then
  -- One that its sender has given up on must not land after those that followed it.
  if stored[3] == token and tonumber(sent_at) < tonumber(stored[4]) then
    return answer('late')
  end
  redis.call('HSET', version, 'writer', token, 'sent_at', sent_at)
end

if step == 'draft' then
  if second == 'first' then
    redis.call('UNLINK', draft)
  end
  put(draft, first)
elseif step == 'replace' then
  if redis.call('HLEN', draft) ~= tonumber(first) then
    return answer('lacking')
  end
  redis.call('UNLINK', rows)
  redis.call('RENAME', draft, rows)
  publish('none', own_epoch, own_count + 1, '[]')
elseif epoch < own_epoch or count < own_count then
  -- Redis has lost writes, in a failover or a restart.
  return answer('lacking')
elseif step == 'write' then
  put(rows, first)
  publish(string.format('%d-%d', epoch, count), epoch, count + 1, first)
else
  redis.call('XTRIM', changes, 'MINID', string.format('%d', now_ms() - first))
end
return answer('ok')
