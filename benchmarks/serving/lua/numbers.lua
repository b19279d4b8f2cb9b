-- Sends 1, 2, 3 and so on, and knows each answer by the number that comes back. For one thread.
--
-- Arguments: the body, the pattern of an answer's number, the numbers' sign, and optionally a file
-- with each request's time. With that file the loop is open, and latency counts from those times.

local recording = require("recording")

local request_for, pattern, sign, schedule
local began = {}
local timers = 0
local number = -1 -- wrk calls request() once to check it, and does not send that

-- Milliseconds until the first scheduled time that no other connection waits for.
local function until_next_time()
  timers = timers + 1
  if not schedule[timers] then return 3600 * 1000 end
  return math.max(0, math.ceil(schedule[timers] * 1000) - math.floor(recording.now() * 1000))
end

function init(arguments)
  request_for = recording.requests_like(arguments[1])
  pattern, sign = arguments[2], tonumber(arguments[3])
  if arguments[4] then
    schedule = recording.lines_of(arguments[4])
    for i, line in ipairs(schedule) do schedule[i] = tonumber(line) end
    delay = until_next_time
  end
end

function request()
  number = number + 1
  if schedule then began[number] = schedule[number] else began[number] = recording.now() end
  return request_for(sign * number)
end

function response(status, headers, body)
  local now = recording.now()
  local is_exact = status >= 200 and status < 300 and not body:find('"exact": ?false')
  local answer = is_exact and tonumber(body:match(pattern) or "")
  local item = answer and sign * answer
  if item and began[item] then
    recording.note(now, now - began[item], item)
    began[item] = nil
  else
    recording.note(now, -1, 0)
  end
end
