-- For wrk. The arguments are a file with lines of `PATH CREDENTIAL`, and perhaps a body to post.
-- No line is sent twice. With an empty file, it repeats the request that wrk's options describe.
local stock, sent = {}, 0

function init(arguments)
    if arguments[2] then
        wrk.method, wrk.body = "POST", arguments[2]
    end
    local start = " HTTP/1.1\r\nHost: gateway\r\n"
    for line in io.lines(arguments[1]) do
        local path, credential = line:match("^(%S+) ?(.*)$")
        local header = credential == "" and "" or "Authorization: " .. credential .. "\r\n"
        stock[#stock + 1] = "GET " .. path .. start .. header .. "\r\n"
    end
    stock[0] = wrk.format()
end

function request()
    sent = math.min(sent + 1, #stock)
    if sent > 0 and sent == #stock then
        wrk.thread:stop()
        return ""
    end
    return stock[sent]
end
