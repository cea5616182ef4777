"""A real gateway with large bodies, an unread log, and a clock that is wrong."""

import asyncio
import json
import re
import socket
import subprocess
import sys

import httpx
import psutil
import pytest

from tests.server.calls import generate, write_policy
from tests.support.processes import COMMAND, Process
from tests.support.rig import until
from tests.support.wire import AUTH, Wire, exchange, policy, reply, request


@pytest.mark.anyio
async def test_many_large_priced_bodies_wait_for_a_slow_provider_in_little_memory(rig, commands):
    wire, all_arrived = Wire(), asyncio.Event()
    wire.answer([all_arrived, reply()])
    rig.urls["wire"] = await wire.start()
    rig.write_policy(policy(budget=100_000))
    gateway = commands.serve("--policy", rig.policy_file)
    call = request(b"POST /chat", AUTH, body=b'{"numbers": [%s0], "max_tokens": 1}' % (b"0.5," * 475_000))
    calls = asyncio.gather(*(exchange(gateway.url, call) for _ in range(30)))
    await until(lambda: len(wire.requests) == 30 or calls.done())
    resident = psutil.Process(gateway.popen.pid).memory_info().rss
    all_arrived.set()
    assert {got.status for got in await calls} == {200}
    await wire.stop()
    assert resident < 250_000_000


def test_a_log_that_nobody_reads_stops_nothing_and_its_lost_lines_are_counted(commands):
    box = commands.sandbox()
    arguments = [COMMAND, "serve", "--port", "0", "--admin-port", "0", "--upstream", box.url]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, env=commands.environment) as gateway:
        try:
            listening = next(line for line in map(json.loads, gateway.stderr) if line["event"] == "listening")
            host, port = listening["url"].removeprefix("http://").split(":")
            with socket.create_connection((host, int(port)), timeout=60) as caller, caller.makefile("rb") as replies:
                for _ in range(250):
                    caller.sendall(b"GET /%2500 HTTP/1.1\r\nhost: gateway\r\n\r\n" * 50)
                    answered = 0
                    while answered < 50:
                        answered += b"HTTP/1.1 400" in replies.readline()
            metrics = httpx.get(listening["admin"] + "/metrics", verify=False).text
            dropped = float(re.search(r"^creditgate_log_lines_dropped_total (.*)", metrics, re.MULTILINE)[1])
            assert 0 < dropped < 12_500
            report = next(line for line in map(json.loads, gateway.stderr) if "dropped" in line["event"])
            assert report["count"] == dropped
            gateway.terminate()
            assert gateway.wait(30) == 0
        finally:
            gateway.kill()


SLOW_CLOCK = """
import time
real = time.time
time.time = lambda: real() - 600
from gateway.cli import main
main()
"""


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
def test_a_key_expires_by_the_ledgers_clock_not_the_replicas(commands, tmp_path, store):
    file = write_policy(tmp_path, commands.sandbox(), k=1000)
    lasting, brief = (
        commands.run("keys", "create", "k", "--policy", file, "--expires", lifetime).stdout.strip()
        for lifetime in ("5m", "1ms")
    )
    arguments = ["-c", SLOW_CLOCK, "serve", "--port", "0", "--admin-port", "0", "--policy", str(file)]
    gateway = Process(arguments, tmp_path / "slow.log", commands.environment, sys.executable)
    try:
        gateway.ready("/_gateway/ready")
        assert [generate(gateway, key).status_code for key in (lasting, brief)] == [200, 401]
    finally:
        gateway.stop()
