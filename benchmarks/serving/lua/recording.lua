-- What the scripts share: a clock, a request's text, and the log that wrk.py reads.

local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds, microseconds; } clock_reading;
  int gettimeofday(clock_reading *reading, void *zone);
]])

local recording = {}
local reading = ffi.new("clock_reading")
local threads = {}

-- Seconds on the clock that wrk's own timers use.
function recording.now()
  ffi.C.gettimeofday(reading, nil)
  return tonumber(reading.seconds) + tonumber(reading.microseconds) / 1e6
end

function recording.lines_of(path)
  local lines = {}
  for line in io.lines(path) do lines[#lines + 1] = line end
  return lines
end

-- A function that makes the request for an item, from a body in which ITEM stands for it.
function recording.requests_like(body)
  local before, after = body:match("(.*)ITEM(.*)")
  local headers = { ["Content-Type"] = "application/json" }
  return function(item) return wrk.format("POST", nil, headers, before .. item .. after) end
end

log = {}

-- Note an answer: when it came, its latency (-1 for a refusal or an error), and its item.
function recording.note(time, latency, item)
  local size = #log
  log[size + 1], log[size + 2], log[size + 3] = time, latency, item
end

function setup(thread)
  threads[#threads + 1] = thread
  thread:set("thread_number", #threads)
end

function done(summary)
  local errors = summary.errors
  io.write("LOG\n", errors.connect + errors.read + errors.write, "\n")
  for _, thread in ipairs(threads) do
    for _, value in ipairs(thread:get("log")) do io.write(string.format("%.6f\n", value)) end
  end
end

return recording
