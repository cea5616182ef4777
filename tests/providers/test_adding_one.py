"""The two files that CONTRIBUTING.md shows are all that a new provider takes."""

import re
import shutil
import sys
import sysconfig
from pathlib import Path

import httpx
import pytest

from tests.support.processes import Process
from tests.support.wire import reply

pytestmark = pytest.mark.anyio

CHECKOUT = Path(__file__).parents[2]


def example(language):
    return re.search(rf"```{language}\n(.*?)```", (CHECKOUT / "CONTRIBUTING.md").read_text(), re.DOTALL)[1]


async def test_a_profile_and_a_short_class_make_a_provider(rig, wire, commands, tmp_path):
    for folder in ("gateway", "policies"):
        shutil.copytree(CHECKOUT / folder, tmp_path / "copy" / folder)
    (tmp_path / "copy/policies/providers/acme.yaml").write_text(example("yaml"))
    (tmp_path / "copy/gateway/providers/acme.py").write_text(example("python"))
    rig.write_policy("providers: {acme: {base_url: $wire}}")
    wire.answer(reply(200, b'{"credits": {"left": 50}}'))
    # -S skips the file that puts the checkout on the path, and -P leaves out the working folder.
    arguments = ["-SP", "-m", "gateway", "serve", "--port", "0", "--admin-port", "0", "--policy", rig.policy_file]
    environment = commands.environment | {"PYTHONPATH": f"{tmp_path / 'copy'}:{sysconfig.get_path('purelib')}"}
    gateway = Process(arguments, tmp_path / "gateway.log", environment, sys.executable)
    try:
        gateway.ready("/_gateway/health")
        async with httpx.AsyncClient(base_url=gateway.url, headers={"authorization": "Bearer own-secret"}) as client:
            first, second = [await client.post("/v1/renders", json={}) for _ in range(2)]
    finally:
        gateway.stop()
    assert (first.status_code, first.headers["x-creditgate-cost"]) == (200, "40")
    assert (second.status_code, second.headers["x-creditgate-reason"]) == (402, "account_balance")
