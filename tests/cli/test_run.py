"""`creditgate run`, as real processes."""

import json
import os
import pty
import signal
import subprocess
import sys

import httpx
import psutil
import pytest

from gateway.server.child import Child
from tests.support.processes import COMMAND, wait_for

CALLS = """
import json, os, signal, sys, time, urllib.error, urllib.request

def post(path, variable="BITHUMAN_API_URL", **body):
    headers = {"api-secret": "s3cret-key", "authorization": "Bearer s3cret-key", "x-api-key": "s3cret-key"}
    headers |= {"content-type": "application/json", "x-creditgate-labels": "run=forged"}
    request = urllib.request.Request(os.environ[variable] + path, json.dumps(body).encode(), headers)
    try:
        return urllib.request.urlopen(request).status
    except urllib.error.HTTPError as error:
        return error.code

def generate():
    return post("/v1/agent/generate", model="essence-1")

def start_session():
    livekit = {"livekit_url": "wss://livekit.invalid", "livekit_token": "t", "room_name": "room"}
    return post("/v1/runtime-tokens/request", mode="gpu", agent_id="A1", model="essence-2", **livekit)
"""


@pytest.fixture(autouse=True)
def _no_base_urls(commands):
    commands.environment = {name: own for name, own in commands.environment.items() if not name.endswith("_URL")}


def run(script, *flags, budget=600):
    return "run", "--budget", budget, *flags, "--", sys.executable, "-c", CALLS + script


def bill(sandbox):
    return httpx.get(f"{sandbox.url}/_sandbox", verify=False).json()


def live_sessions(sandbox):
    return [session for session in bill(sandbox)["sessions"] if session["live"]]


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.anyio
async def test_a_descendant_that_ignores_being_asked_to_stop_is_killed(tmp_path):
    stubborn = f"trap '' TERM; echo $$ > {tmp_path}/new; mv {tmp_path}/new {tmp_path}/pid; exec sleep 90"
    child = Child(["sh", "-c", 'sh -c "$0"; true', stubborn], dict(os.environ))
    wait_for((tmp_path / "pid").exists)
    await child.stop(0.1)
    wait_for(lambda: has_ended(int((tmp_path / "pid").read_text())))
    assert child.wait() == 128 + signal.SIGTERM


def test_a_script_that_loops_for_ever_is_stopped_at_its_budget_and_its_session_ended(commands):
    sandbox = commands.sandbox()
    script = """
assert start_session() == 200
if worker := os.fork():
    print(worker, flush=True)
else:
    os.closerange(1, 3)
    time.sleep(90)
    os._exit(0)
while True: generate(); time.sleep(0.2)
"""
    result = commands.run(*run(script, "--upstream", sandbox.url))
    assert result.returncode == 128 + signal.SIGTERM
    assert has_ended(int(result.stdout))
    assert (len(bill(sandbox)["sessions"]), live_sessions(sandbox)) == (1, [])
    assert 500 <= bill(sandbox)["billed"] <= 600
    for said in ("at bithuman in 3 calls", "ended 1 session", "shared_budget", "kept calling"):
        assert said in result.stderr
    assert commands.run("ledger", "verify").returncode == 0


def test_runs_at_once_have_a_total_each_and_leave_a_running_gateways_policy_alone(commands):
    sandbox = commands.sandbox("--balance", 100_000)
    gateway = commands.serve("--upstream", sandbox.url, "--budget", "77/day")
    script = "sys.exit([generate() for _ in range(5)].count(200))"
    runs = [commands.start(*run(script, "--upstream", sandbox.url, budget=budget)) for budget in (500, "7.5 USD")]
    assert [own.popen.wait(60) for own in runs] == [2, 3]
    assert "spent 500 credits (5 USD) at bithuman in 2 calls" in runs[0].log
    assert "refused 3 calls: 3 shared_budget" in runs[0].log
    rows = json.loads(commands.run("report", "--by", "run", "--json").stdout)["rows"]
    assert sorted(row["spent"] for row in rows) == [500, 750]
    status = json.loads(commands.run("status", "--json").stdout)
    assert ([own["name"] for own in status["providers"]], status["warnings"]) == (["bithuman"], [])
    assert not gateway.events("replicas run different policies")


def test_one_budget_covers_every_provider_at_the_address_that_its_variable_had(commands):
    bithuman, openai, minutes = (commands.sandbox("--provider", name) for name in ("bithuman", "openai", "agenthuman"))
    variables = {
        "BITHUMAN_API_URL": bithuman.url,
        "OPENAI_BASE_URL": f"{openai.url}/v1",
        "AGENTHUMAN_API_URL": f"{minutes.url}/v1",
    }
    script = """
def chat():
    messages = [{"role": "user", "content": "Hi"}]
    return post("/chat/completions", "OPENAI_BASE_URL", model="gpt-4o", max_tokens=9000, messages=messages)
print(chat(), generate(), chat(), post("/sessions", "AGENTHUMAN_API_URL"))
print(os.environ["ANTHROPIC_BASE_URL"].removeprefix(os.environ["CREDITGATE_URL"]))
"""
    result = commands.run(*run(script, budget="2.55 USD"), **variables)
    assert result.stdout.split() == ["200", "200", "402", "402", "/anthropic"], result.stderr


def test_signals_reach_the_command_and_its_session_is_ended_all_the_same(commands):
    sandbox = commands.sandbox()
    script = "signal.signal(15, lambda *_: sys.exit(7))\nstart_session(); print('up', flush=True); time.sleep(60)"
    running = commands.start(*run(script, "--upstream", sandbox.url))
    wait_for(lambda: "up" in running.log)
    assert live_sessions(sandbox)
    assert running.stop() == 7
    assert not live_sessions(sandbox)


def test_the_command_has_the_terminal_and_gets_one_interrupt_for_one_ctrl_c(commands):
    script = """
seen = []
signal.signal(signal.SIGINT, lambda *_: seen.append(1))
print("up", os.isatty(0), os.isatty(1), flush=True)
while not seen: time.sleep(0.01)
print("got", input(), len(seen))
"""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", COMMAND, *map(str, run(script))]
    with (
        subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=commands.environment) as process,
        open(ours, "rb+", buffering=0) as terminal,
    ):
        assert terminal.readline().split() == [b"up", b"True", b"True"]
        terminal.write(b"\x03")
        terminal.write(b"typed\n")
        assert next(line for line in terminal if b"got" in line).split()[-2:] == [b"typed", b"1"]
        assert process.wait(30) == 0
    os.close(theirs)


@pytest.mark.parametrize(
    ("arguments", "variables", "status", "cause"),
    [
        (["--budget", "5", "--", "no-such-command"], {}, 127, "cannot run no-such-command"),
        (["--budget", "5/day", "true"], {}, 1, "--budget: '5/day' is not an amount"),
        (["--budget", "5 euros", "true"], {}, 1, "no provider counts in euros"),
        (["--budget", "5", "true"], {"OPENAI_BASE_URL": "http://127.0.0.1:1/v2"}, 1, "OPENAI_BASE_URL is set"),
    ],
)
def test_what_cannot_run_says_why(commands, arguments, variables, status, cause):
    result = commands.run("run", *arguments, **variables)
    assert (result.returncode, cause in result.stderr) == (status, True)
