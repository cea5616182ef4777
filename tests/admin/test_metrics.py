import re
import sqlite3
from contextlib import closing
from pathlib import Path

import httpx
import psutil
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from gateway.admin import metrics
from tests.support.admin import RESEARCH, SUPPORT
from tests.support.processes import wait_for
from tests.support.rig import GENERATE, SECRET

pytestmark = pytest.mark.anyio

ROOT = Path(__file__).parents[2]


def samples(reply):
    return [sample for family in text_string_to_metric_families(reply.text) for sample in family.samples]


def total(found, name, /, **labels):
    return sum(s.value for s in found if s.name == f"creditgate_{name}" and labels.items() <= s.labels.items())


@pytest.fixture
async def scraped(admin_port, rig):
    await admin_port.open()
    admin_port.box.fail(path=GENERATE, status=429, times=2)
    await admin_port.leave_uncertain()
    await admin_port.spend(RESEARCH, 4)
    await admin_port.start_session()
    await rig.clock.settle()
    return samples(await admin_port.admin.get("/metrics"))


async def test_the_figures_are_those_of_the_calls_and_the_ledger(scraped):
    assert total(scraped, "decisions_total", operation="agent.generate", decision="forwarded") == 3
    assert total(scraped, "decisions_total", decision="refused", reason="team_budget") == 1
    assert total(scraped, "retries_total") == 2
    assert total(scraped, "added_latency_seconds_count", priced="true") == 6
    assert total(scraped, "added_latency_seconds_sum") == pytest.approx(0, abs=1e-3)  # waits to retry are not ours
    assert total(scraped, "spend", team="research") == total(scraped, "budget_limit", name="research") == 1000
    assert total(scraped, "budget_remaining", name="support") == pytest.approx(99.96, abs=0.01)
    assert 98_990 < total(scraped, "balance", account="bithuman/u-1") < 99_250
    assert total(scraped, "open_holds", state="uncertain") == total(scraped, "live_sessions") == 1
    assert not [sample.name for sample in scraped if sample.name.endswith("_created")]


async def test_the_example_rules_and_the_manual_name_real_metrics(scraped):
    labels = {sample.name: set(sample.labels) for sample in scraped}
    [group] = yaml.safe_load((ROOT / "deploy/prometheus-rules.yml").read_text())["groups"]
    for rule in group["rules"]:
        names = re.findall(r"creditgate_\w+|^up\b", rule["expr"])
        known = {"job", "instance"}.union(*(labels[name] for name in names if name != "up"))
        used = re.findall(r"(\w+)=\"|\$labels\.(\w+)", f"{rule['expr']} {rule['annotations']}")
        assert names
        assert {"".join(label) for label in used} <= known, rule["alert"]
    documented = set(re.findall(r"creditgate_\w+", (ROOT / "docs/reference/monitoring.md").read_text()))
    assert documented == {re.sub("_(bucket|count|sum)$", "", name) for name in labels}


async def test_callers_cannot_add_series(admin_port):
    await admin_port.open()

    async def series_after(numbers):
        for number in numbers:
            await admin_port.gateway.get(f"/made-up/{number}", RESEARCH)
            await admin_port.gateway.generate(f"wrong-key-{number}")
            await admin_port.gateway.generate(RESEARCH, model=f"model-{number}")
        return [(sample.name, sample.labels) for sample in samples(await admin_port.admin.get("/metrics"))]

    assert await series_after([0]) == await series_after(range(1, 10))


async def test_teams_past_the_bound_are_summed(admin_port, rig, monkeypatch):
    monkeypatch.setattr(metrics, "MOST_TEAMS", 1)
    await admin_port.open()
    await admin_port.spend(SUPPORT, 1)
    await rig.clock.settle()
    reply = await admin_port.admin.get("/metrics")
    assert (total(samples(reply), "spend", team="(other)"), "support" in reply.text) == (250, False)


def freeze(worker, ledger):
    """Between its writes: frozen in one, it would keep the ledger from the other worker."""
    with closing(sqlite3.connect(ledger, timeout=30, isolation_level=None)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        worker.suspend()
        wait_for(lambda: all(psutil.Process(t.id).status() == psutil.STATUS_STOPPED for t in worker.threads()))


def test_any_worker_reports_the_calls_of_all(commands):
    gateway = commands.serve("--upstream", commands.sandbox().url, "--workers", 2)
    children = psutil.Process(gateway.popen.pid).children()
    workers = [child for child in children if "--multiprocessing-fork" in child.cmdline()]
    assert len(workers) == 2
    wait_for(lambda: len(list(commands.folder.glob("ledger.db-*.lock"))) == 2)

    def scrape():
        found = samples(httpx.get(f"{gateway.admin}/metrics", timeout=30, verify=False))
        return total(found, "decisions_total", decision="forwarded"), total(found, "spend")

    for calls, worker in enumerate(workers, 1):
        freeze(worker, commands.folder / "ledger.db")  # so that the other one answers
        try:
            httpx.post(gateway.url + GENERATE, json={}, headers={"api-secret": SECRET}, timeout=30, verify=False)
            wait_for(lambda: scrape() == (calls, 250 * calls))  # noqa: B023
        finally:
            worker.resume()
