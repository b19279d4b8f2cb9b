-- Sends the lines of a file, each a JSON string, and notes the latency of each with its line.
--
-- An embedding does not say which text it is for, so each connection needs a thread of its own.
-- Arguments: the body, the file, and the number of threads.

local recording = require("recording")

local request_for, texts, line, began

function init(arguments)
  request_for = recording.requests_like(arguments[1])
  texts = recording.lines_of(arguments[2])
  line = math.floor(#texts * (thread_number - 1) / tonumber(arguments[3]))
end

function request()
  line = line % #texts + 1
  began = recording.now()
  return request_for(texts[line])
end

function response(status)
  local now = recording.now()
  recording.note(now, status >= 200 and status < 300 and now - began or -1, line)
end
