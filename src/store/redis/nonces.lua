-- KEYS[1] is the lane's state, and the other keys are nonces. ARGV[1] is the action, and the last
-- argument is the server's run id, or empty if the script is to ask for it.
-- Gateways of earlier builds share these keys, so a value or field may be added but not changed.
-- A nonce's value is one of:
--   a number       the token of its claim
--   "lease:TOKEN"  a webhook that is with its upstream
--   "delivered"    a webhook that its upstream took
--   "used"         a claim that a gateway gave back after a loss
--   "watched"      no claim yet, but a slow request that has the nonce is still arriving
local SETTLE_MS, GRACE, WATCH, ABSENCE = 2000, 10, 30, 5
local MIN_GAP_MS, KEEP_GAP_MS = 1000, 60000
local PASSED, EXPOSED, REPLAYED, TOO_OLD, SETTLING, DELIVERED, IN_FLIGHT = 0, 1, 2, 3, 4, 5, 6

local state, action = KEYS[1], ARGV[1]
local clock = redis.call("TIME")
local now = tonumber(clock[1])
local now_ms = now * 1000 + math.floor(clock[2] / 1000)

if action == "distrust" then
    -- The next call takes the lane for one that has lost its data.
    return redis.call("HDEL", state, "run")
end
if action == "beat" then
    -- This fails if the server is full or read-only.
    redis.call("HSET", state, "probe", now)
end

-- A new run means a restart or a failover, after which any nonce may be missing.
local run = ARGV[#ARGV]
if run == "" then
    local info = redis.call("INFO", "server")
    local _, label_end = string.find(info, "run_id:", 1, true)
    run = string.sub(info, label_end + 1, label_end + 40)
end
local known_run, since, opens_ms, epoch, beat_ms =
    unpack(redis.call("HMGET", state, "run", "since", "opens_ms", "epoch", "beat_ms"))
beat_ms = tonumber(beat_ms or 0)
local has_lost = known_run ~= run
if action == "beat" and not has_lost then
    -- A gateway that has just started knows of no missing beat, and its own would hide them from the
    -- others. So the lane keeps the longest recent stretch of time in which it has no beat.
    local gap = redis.call("HMGET", state, "gap_from_ms", "gap_to_ms")
    local from_ms, to_ms = tonumber(gap[1] or 0), tonumber(gap[2] or 0)
    local kept_ms = now_ms - to_ms < KEEP_GAP_MS and to_ms - from_ms or 0
    if beat_ms > 0 and now_ms - beat_ms > math.max(kept_ms, MIN_GAP_MS) then
        redis.call("HSET", state, "gap_from_ms", beat_ms, "gap_to_ms", now_ms)
    end
    -- A beat names the epoch that its gateway saw last, and when.
    local seen_ms = tonumber(ARGV[3])
    if ARGV[2] == epoch then
        -- If that beat is missing, the server has gone back to older data, such as a replica's.
        has_lost = beat_ms < seen_ms or from_ms < seen_ms and seen_ms < to_ms
    else
        -- If this epoch had begun by then, the server is a former primary that has missed claims.
        has_lost = since * 1000 <= seen_ms
    end
end
if has_lost then
    since, opens_ms, epoch, beat_ms = now + 1, now_ms + SETTLE_MS, run .. clock[1] .. clock[2], now_ms
    redis.call("HSET", state, "run", run, "since", since, "opens_ms", opens_ms, "epoch", epoch, "beat_ms", beat_ms)
end
local is_open = now_ms >= tonumber(opens_ms)

if action == "beat" then
    -- It never falls within an epoch, so a clock that steps back is not taken for a loss.
    beat_ms = math.max(beat_ms, now_ms)
    redis.call("HSET", state, "beat_ms", beat_ms)
    return { epoch, is_open and 1 or 0, beat_ms }
end

if action == "restore" then
    for index = 2, #KEYS do
        local value = redis.call("GET", KEYS[index]) == "delivered" and "delivered" or "used"
        redis.call("SET", KEYS[index], value, "EX", math.max(ARGV[index] + GRACE - now, WATCH))
    end
    if not is_open then
        redis.call("HSET", state, "opens_ms", math.max(opens_ms, now_ms + SETTLE_MS / 2))
    end
    return PASSED
end

if action == "deliver" then
    redis.call("SET", KEYS[2], "delivered", "EX", math.max(ARGV[2] + GRACE - now, GRACE))
    return PASSED
end

local nonce, scheme, is_dated, token = KEYS[2], ARGV[2], ARGV[5] == "1", ARGV[6]
local signed_at, keep_until = tonumber(ARGV[3]), tonumber(ARGV[4])
if not is_open then
    return SETTLING
end

-- A scheme's window may widen. Nonces signed up to `last` may then be kept for only `narrow`.
local window = keep_until - signed_at
local window_field, last_field, narrow_field = "window:" .. scheme, "last:" .. scheme, "narrow:" .. scheme
local recorded = redis.call("HMGET", state, window_field, last_field, narrow_field)
local before, last, narrow = tonumber(recorded[1]), tonumber(recorded[2] or 0), tonumber(recorded[3] or 0)
if before ~= window then
    if before and window > before then
        narrow = last + before < now and before or math.min(narrow, before)
        last = math.max(last, now + before)
    end
    redis.call("HSET", state, window_field, window, last_field, last, narrow_field, narrow)
end

-- The time alone would not keep this one out after a loss, so its gateway keeps it too.
local admitted = (not is_dated or signed_at > now) and EXPOSED or PASSED

local value, life = redis.call("GET", nonce), keep_until + GRACE - now
if value == token then
    -- The call is a repeat of one whose answer was lost.
    return admitted
end
if value and value ~= "watched" then
    if action ~= "lease" then
        return REPLAYED
    end
    -- Only a build without leases sets "beat". It claims a webhook at once, and may yet give it back.
    local is_final = now - (redis.call("HMGET", state, "beat")[1] or 0) > ABSENCE
    return (value == "delivered" or is_final and not string.find(value, "^lease:")) and DELIVERED or IN_FLIGHT
end
local may_have_expired = life <= 0 or signed_at <= last and signed_at + narrow < now
if is_dated and signed_at <= tonumber(since) or not value and may_have_expired then
    return TOO_OLD
end
if action == "lease" then
    redis.call("SET", nonce, token, "PX", ARGV[7])
    return admitted
end
if value or action == "watch" then
    life = math.max(life, WATCH)
end
redis.call("SET", nonce, action == "watch" and "watched" or token, "EX", life)
return admitted
