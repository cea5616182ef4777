import asyncio
import os
import signal
from collections import Counter

import httpx
import pytest

from tests.support.processes import wait_for
from tests.support.rig import GENERATE, SECRET, reason, until

pytestmark = pytest.mark.anyio

POLICY = """
providers: {bithuman: {base_url: $bithuman, secret: $secret}}
teams: {a: {keys: ["%s"], budgets: {limit: %s, per: total}}}
"""


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("gateway.watchers.policy_file._POLL", 0.005)


async def reloaded(gateway, change):
    before = gateway.services.context.policy
    change()
    await until(lambda: gateway.services.context.policy is not before)


def in_place(file, text):
    file.write_text(text)


def by_rename(file, text):
    file.with_suffix(".swp").write_text(text)
    file.with_suffix(".swp").replace(file)


def with_the_old_time(file, text):
    before = file.stat()
    by_rename(file, text)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def as_a_config_map(file, text):
    """Kubernetes points the file at ..data/, and swaps that link."""
    version, data, link = (file.with_name(name) for name in (f"..{hash(text)}", "..data", "..link"))
    version.mkdir()
    (version / file.name).write_text(text)
    link.symlink_to(version)
    link.replace(data)
    if not file.is_symlink():
        link.symlink_to(data / file.name)
        link.replace(file)


@pytest.mark.parametrize("save", [in_place, by_rename, with_the_old_time, as_a_config_map])
async def test_each_save_takes_effect_and_spend_is_kept(rig, save):
    await rig.sandbox()
    gateway = await rig.gateway(POLICY % ("key-a", 300))
    await gateway.generate("key-a")
    text = rig.policy_file.read_text()
    for limit in (400, 900):
        edited = text.replace("limit: 300", f"limit: {limit}")
        await reloaded(gateway, lambda edited=edited: save(rig.policy_file, edited))
        assert await gateway.figures("key-a") == (250, 0, limit - 250)


async def test_a_rotated_key_file_takes_effect(rig, tmp_path):
    await rig.sandbox()
    (tmp_path / "key").write_text("old-key\n")
    gateway = await rig.gateway(POLICY % ("${file:key}", 500))
    await reloaded(gateway, lambda: by_rename(tmp_path / "key", "new-key\n"))
    assert [(await gateway.generate(key)).status_code for key in ("old-key", "new-key")] == [401, 200]


async def test_a_policy_that_waits_for_its_key_file_loads_when_that_appears(rig, tmp_path):
    await rig.sandbox()
    gateway = await rig.gateway(POLICY % ("key-a", 500))
    rig.write_policy(POLICY % ("${file:late}", 500))
    await until(lambda: "cannot read" in (gateway.services.reloader.fault or ""))
    await reloaded(gateway, lambda: (tmp_path / "late").write_text("late-key"))
    assert (await gateway.generate("late-key")).status_code == 200


@pytest.mark.parametrize("text", [POLICY % ("key-a", -1), "teams: [", "providers: {generic: }", None])
async def test_a_bad_edit_leaves_the_old_policy_until_it_is_mended(rig, text):
    await rig.sandbox()
    gateway = await rig.gateway(POLICY % ("key-a", 100))
    rig.write_policy(text) if text else rig.policy_file.unlink()
    assert "policy.yaml" in await until(lambda: gateway.services.reloader.fault)
    assert reason(await gateway.generate("key-a")) == (402, "team_budget")
    ready = await gateway.get("/_gateway/ready")
    assert (ready.status_code, "policy" in ready.json()) == (200, True)
    await reloaded(gateway, lambda: rig.write_policy(POLICY % ("key-a", 500)))
    assert (await gateway.generate("key-a")).status_code == 200
    assert "policy" not in (await gateway.get("/_gateway/ready")).json()


async def test_no_call_is_dropped_or_counted_wrongly_while_the_policy_changes(rig):
    box = await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(POLICY % ("key-a", 5000))
    box.fail(path=GENERATE, delay=0.05, times=None)
    calls = []
    for extra in range(1, 7):
        calls += [asyncio.create_task(gateway.generate("key-a")) for _ in range(5)]
        await reloaded(gateway, lambda extra=extra: rig.write_policy(POLICY % ("key-a", 5000 + extra)))
    assert Counter(reply.status_code for reply in await asyncio.gather(*calls)) == {200: 20, 402: 10}
    assert await gateway.figures("key-a") == (5000, 0, 6)


def test_a_real_process_reloads_on_sighup_and_on_edit_and_keeps_its_flags(commands, tmp_path):
    file, text = tmp_path / "policy.yaml", "version: 1\nproviders: {bithuman: {keep: %s}}"
    file.write_text(text % 0)
    server = commands.serve("--policy", file, "--upstream", commands.sandbox().url, "--budget", "250/total")

    def generate():
        return reason(httpx.post(server.url + GENERATE, headers={"api-secret": SECRET}, verify=False))

    assert generate() == (200, None)
    server.popen.send_signal(signal.SIGHUP)
    wait_for(lambda: server.events("policy reloaded"))
    assert generate() == (402, "provider_budget")
    by_rename(file, text % -1)
    [line] = wait_for(lambda: server.events("policy not reloaded; the old one stays in force"))
    assert line["cause"] == f"{file}:2: providers.bithuman.keep: -1 is negative"
    assert generate() == (402, "provider_budget")
