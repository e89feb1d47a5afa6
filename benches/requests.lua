-- For wrk. The arguments are a file with lines of `PATH CREDENTIAL`, and perhaps a body to post.
-- No line is sent twice. With a body, it repeats the request that wrk's options describe.
local next_line, posted

function init(arguments)
    -- Read as it goes: loading it first would delay this run, and not the one beside it.
    next_line = io.lines(arguments[1])
    posted = arguments[2] and wrk.format("POST", nil, nil, arguments[2])
end

function request()
    if posted then
        return posted
    end
    local line = next_line and next_line()
    if not line then
        next_line = nil
        wrk.thread:stop()
        return ""
    end
    local path, credential = line:match("^(%S+) ?(.*)$")
    local header = credential == "" and "" or "Authorization: " .. credential .. "\r\n"
    return "GET " .. path .. " HTTP/1.1\r\nHost: gateway\r\n" .. header .. "\r\n"
end
