"""Pruning changes no answer, wherever it is stopped."""

from contextlib import closing

import pytest

from gateway.admin import actions, explaining, reports
from gateway.ledger import verify
from gateway.ledger.pruning import Pruning, prune
from gateway.ledger.stores import open_store, usage
from gateway.ledger.transaction import transaction
from tests.support.clock import START
from tests.support.history import add_history
from tests.support.rig import GENERATE

pytestmark = [pytest.mark.anyio, pytest.mark.both_stores]

DAY = 86400
POLICY = """
timezone: Asia/Kathmandu
%s
providers:
  bithuman: {base_url: $bithuman, secret: $secret, jobs: {check_every: 1h}}
teams:
  team-0:
    keys: [k]
    budgets: [{limit: 1000000, per: month, timezone: America/St_Johns}, 1000000/total, %s]
"""


def answers(tx):
    return reports.report(tx, ["day", "team"]), reports.report(tx, ["operation"]), verify.verify(tx)


def count_entries(tx):
    return sum(1 for _ in tx.store.entries())


@pytest.fixture
def opened(rig, monkeypatch):
    monkeypatch.setattr("gateway.ledger.pruning.BETWEEN_PAGES", 0)
    monkeypatch.setattr("gateway.watchers.upkeep.BETWEEN_PAGES", 0)
    with closing(open_store(rig.store)) as opened:
        add_history(opened, calls=600, since=START - 25 * DAY, until=START - DAY, teams=2)
        yield opened


async def test_every_answer_is_the_same_after_each_page_and_in_a_copy(rig, opened, monkeypatch, tmp_path):
    monkeypatch.setattr(usage, "_FOLD_AT_ONCE", 37)
    await rig.sandbox()
    gateway = await rig.gateway(POLICY % ("", "9999/day"))
    before, budgets = rig.look(answers), await gateway.budgets("k")
    with transaction(opened, write=False, clock=rig.clock) as tx:
        one, rival = Pruning(tx, 12 * DAY), Pruning(tx, 12 * DAY)
    while one.step(opened):
        assert rig.look(answers) == before
        rival.step(opened)
    assert (rig.look(count_entries), before[2]) == (550, [])
    await rig.edit(gateway, POLICY % ("", "{limit: 1000000, per: month, operations: agent.*}"))
    assert (await gateway.budgets("k"))[:2] == budgets[:2]
    december = [row["spent"] for row in before[0]["rows"] if row["team"] == "team-0" and row["day"] >= "2026-12"]
    assert (await gateway.budgets("k"))[2]["spent"] == sum(december)
    with closing(open_store(f"sqlite:///{tmp_path}/copy.db")) as copied:
        verify.copy(opened, copied)
        with transaction(copied, write=False, clock=rig.clock) as tx:
            assert answers(tx) == before


async def test_an_open_charge_is_kept_whole_and_new_entries_count_after_all_else_is_pruned(rig, opened):
    box = await rig.sandbox(balance=10**6, job_seconds=0)
    gateway = await rig.gateway(POLICY % ("", "9999/hour"))
    box.fail(path="/v1/agent/A1/models", status=504, charge=False)
    uncertain = (await gateway.post("/v1/agent/A1/models", "k", model="essence-1")).headers["x-creditgate-id"]
    box.fail(path=GENERATE, status=400)
    voided = (await gateway.generate("k")).headers["x-creditgate-id"]
    await rig.clock.advance(2)
    assert prune(opened, 1, rig.clock) == 1202
    with pytest.raises(LookupError, match="pruned calls are not kept"):
        rig.look(explaining.explain, voided)
    await gateway.run(actions.resolve, "test", uncertain, False)
    await gateway.generate("k")
    await rig.clock.advance(2)
    assert [budget["spent"] for budget in await gateway.budgets("k")][1:] == [300 * 250 + 250, 250]
    assert rig.look(reports.report, ["team"])["totals"][0]["calls"] == 601


@pytest.mark.parametrize(("setting", "left"), [("retention: 12d", 548), ("", 1200)])
async def test_a_gateway_prunes_only_if_its_policy_says_so(rig, opened, setting, left):
    await rig.sandbox()
    await rig.gateway(POLICY % (setting, "9999/day"))
    before = rig.look(answers)
    await rig.clock.advance(11)
    assert (rig.look(count_entries), rig.look(answers)) == (left, before)
