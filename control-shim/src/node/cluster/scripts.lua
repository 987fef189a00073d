-- Every change to a node's keys. Only the holder of the lease can make one.
--
-- A version is an epoch, which grows whenever another process takes charge, and a count of writes.
local lease, version, rows, changes, draft = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local step, token = ARGV[1], ARGV[2]
local own_epoch, own_count = tonumber(ARGV[3]), tonumber(ARGV[4])

local stored = redis.call('HMGET', version, 'epoch', 'count')
local epoch, count = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
local holder = redis.call('GET', lease)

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
  if holder and holder ~= token then
    return answer('held')
  elseif epoch > own_epoch or (epoch == own_epoch and count > own_count) then
    return answer('behind')
  end
  redis.call('SET', lease, token, 'PX', ARGV[5])
  if epoch ~= own_epoch or count ~= own_count then
    return answer('lacking')
  end
  publish(string.format('%d-%d', epoch, count), epoch + 1, 0, '[]')
  return answer('ok')
end

-- A lease that has lapsed is still the active's, as long as nobody else has had it.
if (holder and holder ~= token) or epoch > own_epoch then
  return answer('deposed')
elseif step == 'release' then
  redis.call('DEL', lease)
  return answer('ok')
end
redis.call('SET', lease, token, 'PX', ARGV[5])

if step == 'draft' then
  if ARGV[7] == 'first' then
    redis.call('UNLINK', draft)
  end
  put(draft, ARGV[6])
elseif step == 'replace' then
  if redis.call('HLEN', draft) ~= tonumber(ARGV[6]) then
    return answer('lacking')
  end
  redis.call('UNLINK', rows)
  redis.call('RENAME', draft, rows)
  publish('none', own_epoch, own_count + 1, '[]')
elseif epoch < own_epoch or count < own_count then
  -- Redis has lost writes, in a failover or a restart.
  return answer('lacking')
elseif step == 'write' then
  put(rows, ARGV[6])
  publish(string.format('%d-%d', epoch, count), epoch, count + 1, ARGV[6])
else
  local now = redis.call('TIME')
  redis.call('XTRIM', changes, 'MINID', string.format('%d', now[1] * 1000 - ARGV[6]))
end
return answer('ok')
