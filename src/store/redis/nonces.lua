-- KEYS[1] is the lane's state, and the other keys are nonces. ARGV[1] is the action.
-- A nonce's value is "used", or "watched" while a slow request that has it is still arriving.
local SETTLE_MS, GRACE, WATCH = 2000, 10, 30
local PASSED, EXPOSED, REPLAYED, TOO_OLD, SETTLING = 0, 1, 2, 3, 4

local state, action = KEYS[1], ARGV[1]
local clock = redis.call("TIME")
local now = tonumber(clock[1])
local now_ms = now * 1000 + math.floor(clock[2] / 1000)

-- A new run means a restart or a failover, after which any nonce may be missing.
local info = redis.call("INFO", "server")
local _, label_end = string.find(info, "run_id:", 1, true)
local run = string.sub(info, label_end + 1, label_end + 40)
local known_run, since, opens_ms, epoch = unpack(redis.call("HMGET", state, "run", "since", "opens_ms", "epoch"))
if known_run ~= run then
    since, opens_ms, epoch = now + 1, now_ms + SETTLE_MS, run .. clock[1] .. clock[2]
    redis.call("HSET", state, "run", run, "since", since, "opens_ms", opens_ms, "epoch", epoch)
end
local is_open = now_ms >= tonumber(opens_ms)

if action == "beat" then
    return { epoch, is_open and 1 or 0 }
end

if action == "restore" then
    for index = 2, #KEYS do
        redis.call("SET", KEYS[index], "used", "EX", math.max(ARGV[index] + GRACE - now, WATCH))
    end
    if not is_open then
        redis.call("HSET", state, "opens_ms", math.max(opens_ms, now_ms + SETTLE_MS / 2))
    end
    return PASSED
end

local nonce, scheme, is_dated = KEYS[2], ARGV[2], ARGV[5] == "1"
local signed_at, keep_until = tonumber(ARGV[3]), tonumber(ARGV[4])
if not is_open then
    return SETTLING
end

-- When a scheme's window widens, nonces that expired under the narrower one are gone already.
local window = keep_until - signed_at
local known_window, floor = unpack(redis.call("HMGET", state, "window:" .. scheme, "floor:" .. scheme))
if tonumber(known_window) ~= window then
    if known_window and window > tonumber(known_window) then
        floor = math.max(floor or 0, now - known_window - 1)
    end
    redis.call("HSET", state, "window:" .. scheme, window, "floor:" .. scheme, floor or 0)
end

local value, life = redis.call("GET", nonce), keep_until + GRACE - now
if value == "used" then
    return REPLAYED
end
if is_dated and signed_at <= tonumber(since) or not value and (life <= 0 or signed_at <= tonumber(floor or 0)) then
    return TOO_OLD
end
if value or action == "watch" then
    life = math.max(life, WATCH)
end
redis.call("SET", nonce, action == "watch" and "watched" or "used", "EX", life)

-- The time alone would not keep this one out after a loss, so its gateway keeps it too.
return (not is_dated or signed_at > now) and EXPOSED or PASSED
