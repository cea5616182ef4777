import json
import signal
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.ledger.stores.scenes import histories
from tests.server.calls import billed, budget, control, figures, generate, look, overlap, request, write_policy
from tests.support.processes import wait_for
from tests.support.rig import GENERATE, reason


def test_with_no_policy_it_guards_the_balance(commands):
    box = commands.sandbox("--balance", 1000, "--lag", 3)
    gateway = commands.serve("--upstream", box.url)
    assert overlap([(gateway, "own-secret-1")] * 50) == {("own-secret-1", 200): 4, ("own-secret-1", 402): 46}
    assert billed(box) == 1000

    control(box, "settings", user_id="u-2", balance=500, lag=3)
    assert [generate(gateway, "own-secret-2").status_code for _ in range(3)] == [200, 200, 402]

    control(box, "settings", user_id="u-3", balance=1999, lag=0)
    assert reason(generate(gateway, "own-secret-3", model="expression-2")) == (402, "account_balance")
    control(box, "top-up", amount=1)
    time.sleep(2)
    assert generate(gateway, "own-secret-3", model="expression-2").status_code == 200

    assert gateway.stop() == 0
    lines = [json.loads(line) for line in gateway.log.splitlines()]
    assert all(line.keys() >= {"event", "level", "timestamp"} for line in lines)
    assert [line["cost"] for line in gateway.events("forwarded")] == [250] * 6 + [2000]
    assert sum(line["status"] == 402 for line in gateway.events("refused")) == 48
    assert "own-secret" not in gateway.log
    assert not any(b"own-secret" in file.read_bytes() for file in commands.folder.glob("ledger.db*"))


def test_budgets_survive_a_kill_and_an_edit_and_the_call_in_flight_becomes_uncertain_once(commands, store):
    box = commands.sandbox("--balance", 100_000)
    policy = write_policy(commands.folder, box, a=1000, b=500, c=1000)
    gateway = commands.serve("--policy", policy)
    replies = overlap([(gateway, "a"), (gateway, "b")] * 50)
    assert replies == {("a", 200): 4, ("a", 402): 46, ("b", 200): 2, ("b", 402): 48}
    assert billed(box) == 1500

    control(box, "faults", path=GENERATE, delay=600)
    with ThreadPoolExecutor() as threads:
        in_flight = threads.submit(generate, gateway, "c")
        wait_for(lambda: look(store, histories)["hold"] == 1 and figures(gateway, "c") == (0, 250, 750))
        gateway.kill()
        with pytest.raises(httpx.TransportError):
            in_flight.result()
    control(box, "settings", job_seconds=600)

    for _ in range(2):
        gateway.kill()
        gateway = commands.serve("--policy", policy)
        wait_for(lambda: figures(gateway, "c") == (250, 0, 750))  # noqa: B023
    kept = look(store, histories)
    assert (kept["hold post"], kept["hold uncertain"], kept["hold"]) == (6, 1, 0)
    assert len(list(commands.folder.glob("*.lock"))) == 1

    write_policy(commands.folder, box, c=1000, b=500, a=1250)
    wait_for(lambda: gateway.events("policy reloaded"))
    wait_for(lambda: [figures(gateway, key) for key in "ab"] == [(1000, 0, 250), (500, 0, 0)])


def test_flags_as_variables_the_generated_token_an_early_sighup_and_draining(commands, store):
    box = commands.sandbox()
    policy = commands.folder / "policy.yaml"
    policy.write_text(f"version: 1\nproviders: {{bithuman: {{base_url: '{box.url}/wrong', keep: 100}}}}")
    settings = {"POLICY": policy, "HOST": "127.0.0.1", "PORT": 0, "ADMIN_PORT": 0, "UPSTREAM": box.url}
    settings |= {"BUDGET": "5000/month", "WORKERS": 1, "ADMIN_TOKEN": ""}
    variables = {f"CREDITGATE_{name}": str(value) for name, value in settings.items()}
    gateway = commands.start("serve", **variables)
    wait_for(lambda: gateway.events("listening"))
    gateway.popen.send_signal(signal.SIGHUP)  # before it has opened its ledger
    gateway.ready("/_gateway/health")
    wait_for(lambda: gateway.events("policy reloaded"))
    assert not {gateway.url[-5:], gateway.admin[-5:]} & {":8402", ":8403"}
    wait_for(lambda: budget(gateway).get("limit") == 5000)

    token_file = commands.folder / "admin-token"
    token = commands.run("token", **variables).stdout.strip()
    assert (token_file.read_text().strip(), len(token)) == (token, 32)
    assert {stat.S_IMODE(file.stat().st_mode) for file in (token_file, commands.folder / "ledger.db")} == {0o600}
    for given, status in ((token, 200), ("wrong", 401)):
        reply = request("GET", gateway.admin + "/api/overview", headers={"authorization": f"Bearer {given}"})
        assert reply.status_code == status

    control(box, "faults", path=GENERATE, delay=1)
    with ThreadPoolExecutor() as threads:
        in_flight = threads.submit(generate, gateway)
        wait_for(lambda: look(store, histories))
        assert gateway.stop() == 0
    assert in_flight.result().headers["x-creditgate-remaining"] == "650"
    assert look(store, histories) == {"hold post": 1}
    assert token not in gateway.log
