-- For wrk with one thread. It posts the lines of a file in turn, and counts the
-- answers that lack one text or have another.
-- luacheck: globals wrk setup init request response done wrong sample

local requests, sent, wanted, unwanted, thread = {}, 0, "", "", nil
wrong, sample = 0, ""

function setup(only)
  thread = only
end

function init(args)
  wanted, unwanted = args[2], args[3]
  for body in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, { ["Content-Type"] = "application/json" }, body)
  end
end

function request()
  sent = sent % #requests + 1
  return requests[sent]
end

function response(status, _, body)
  if status ~= 200 or not body:find(wanted, 1, true) or body:find(unwanted, 1, true) then
    wrong, sample = wrong + 1, body:sub(1, 300)
  end
end

function done(summary, latency)
  local lost = summary.errors.connect + summary.errors.read + summary.errors.write + summary.errors.timeout
  print("result", summary.requests, summary.duration, latency:percentile(99), thread:get("wrong") + lost)
  print(thread:get("sample"))
end
