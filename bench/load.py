"""Runs wrk, and refuses to report a run in which any reply was not the expected one."""

import json
import random
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass

import psutil

from bench.stage import CONTENDER_CORE, LOAD_CORE, pinned

SCRIPT = """
wrk.method = "{method}"
wrk.headers["api-secret"] = "{key}"
wrk.headers["authorization"] = {authorization}
if wrk.method == "POST" then
  wrk.body = '{{"model": "essence-1", "agent_id": "A1", "prompt": "A friendly guide to the museum."}}'
  wrk.headers["content-type"] = "application/json"
end
if {teams} > 1 then
  local requests, turn = {{}}, 0
  function init()
    for n = 1, {teams} do
      wrk.headers["api-secret"] = "key-" .. (n - 1)
      requests[n] = wrk.format()
    end
  end
  function request()
    turn = turn % {teams} + 1
    return requests[turn]
  end
end
if {users} > 0 then
  local head, tail, user = nil, nil, {first_user}
  function init()
    wrk.headers["x-creditgate-labels"] = "feature=onboarding, user=u@"
    head, tail = wrk.format():match("^(.*)@(.*)$")
  end
  function request()
    user = (user + 7919) % {users}
    return head .. user .. tail
  end
end
function done(summary, latency)
  local e = summary.errors
  io.write(string.format('\\n[%d, %d, %d, %d, %d]', summary.requests, summary.duration, latency:percentile(50),
    e.status, e.connect + e.read + e.write + e.timeout))
end
"""


@dataclass(frozen=True)
class Load:
    method: str
    path: str
    key: str = "key-0"
    refused: bool = False
    bearer: bool = False
    teams: int = 1  # that take turns
    users: int = 0  # that take turns, each with two labels


FREE = Load("GET", "/v1/agent/status/A9")
PRICED = Load("POST", "/v1/agent/generate")
JOB = Load("POST", "/v1/dynamics/generate")
REFUSED = Load("POST", "/v1/agent/generate", "broke-key", refused=True)


@dataclass
class Result:
    calls: int
    a_second: float
    median_ms: float


def run(urls: list[str], load: Load, connections: int, seconds: int) -> Result:
    """Connections are shared out among the URLs."""
    urls = urls[:connections]
    for _ in range(100):  # until the last contender has finished the calls that it was left with
        if psutil.cpu_percent(0.05, percpu=True)[CONTENDER_CORE] < 50:
            break
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        authorization = f'"Bearer {load.key}"' if load.bearer else "nil"
        first_user = random.randrange(load.users or 1)
        script.write(SCRIPT.format(**asdict(load), authorization=authorization, first_user=first_user))
        script.flush()
        flags = "-t1", f"-c{connections // len(urls)}", f"-d{seconds}s", "--timeout", "30s", "-s", script.name
        runs = [
            subprocess.Popen(pinned(LOAD_CORE, "wrk", *flags, url + load.path), stdout=subprocess.PIPE) for url in urls
        ]
        outputs = [json.loads(wrk.communicate()[0].splitlines()[-1]) for wrk in runs]
    calls, microseconds, medians, errors, broken = zip(*outputs, strict=True)
    if sum(broken) or sum(errors) != (sum(calls) if load.refused else 0):
        sys.exit(f"{urls} {load}: of {sum(calls)} calls, {sum(errors)} got an error status and {sum(broken)} broke")
    return Result(sum(calls), sum(calls) / max(microseconds) * 1e6, max(medians) / 1000)
