-- Each key holds the microsecond at which its bucket is full again. ARGV[1] says whether to count
-- the request; then come each bucket's step and period. Answers a full bucket's number and the
-- wait, or two zeros.
local clock = redis.call("TIME")
local now = clock[1] * 1000000 + clock[2]

local full_at = {}
for index, key in ipairs(KEYS) do
    full_at[index] = math.max(tonumber(redis.call("GET", key) or 0), now) + ARGV[2 * index]
    local wait = full_at[index] - now - ARGV[2 * index + 1]
    if wait > 0 then
        return { index, wait }
    end
end
if ARGV[1] == "1" then
    for index, key in ipairs(KEYS) do
        redis.call("SET", key, string.format("%.0f", full_at[index]), "PX", math.floor((full_at[index] - now) / 1000) + 1)
    end
end
return { 0, 0 }
