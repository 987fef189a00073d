-- The cluster registry: looks up other nodes' rows, lists the nodes, and deletes a stopped node.
-- layout.rs names the keys.
local step = ARGV[1]

local function is_whole(node)
  return redis.call('EXISTS', keys_of(node).whole) == 1
end

if step == 'look_up' then
  local found, whole = {}, redis.call('SMEMBERS', shared.gone)
  for _, node in ipairs(redis.call('HKEYS', shared.nodes)) do
    whole[#whole + 1] = is_whole(node) and node or nil
    local former = redis.call('EXISTS', keys_of(node).former) == 1 and redis.call('HMGET', keys_of(node).former, unpack(ARGV, 2)) or {}
    for index, latest in ipairs(redis.call('HMGET', keys_of(node).rows, unpack(ARGV, 2))) do
      local row = former[index] or latest
      found[#found + 1] = row and row ~= '' and { index - 1, node, row } or nil
    end
  end
  return { found, whole, redis.call('EXISTS', shared.refilling) }
elseif step == 'survey' then
  local all, now = {}, redis.call('TIME')[1]
  for _, node in ipairs(redis.call('HKEYS', shared.nodes)) do
    local standbys = redis.call('ZCOUNT', keys_of(node).standbys, now - 1, '+inf')
    all[#all + 1] = { node, is_whole(node) and 1 or 0, standbys, redis.call('HGET', shared.nodes, node) }
  end
  return all
end

local node = ARGV[2]
if redis.call('EXISTS', keys_of(node).lease) == 1 then
  return 'held'
elseif redis.call('HDEL', shared.nodes, node) == 0 then
  return redis.call('SISMEMBER', shared.gone, node) == 1 and 'ok' or 'unknown'
end
-- Start a later epoch with no rows, so that a process that still has the old rows drops them.
local epoch = redis.call('HINCRBY', keys_of(node).version, 'epoch', 1)
redis.call('HSET', keys_of(node).version, 'count', 0)
for _, part in ipairs({ 'rows', 'former', 'changes', 'draft', 'errands', 'orders' }) do
  redis.call('UNLINK', keys_of(node)[part])
end
redis.call('XADD', keys_of(node).changes, '*', 'after', 'none', 'version', string.format('%d-0', epoch), 'rows', '[]')
redis.call('SADD', shared.gone, node)
redis.call('XADD', shared.news, '*', 'node', node)
return 'ok'
