from contextlib import closing
from functools import partial

import pytest
import structlog

from gateway.admin import actions, budget_views, grants, key_actions, overview, reports
from gateway.ledger.admission import admit, records_of
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Hold, Limit, Payer, Scope
from gateway.ledger.renames import rename_teams
from gateway.ledger.stores import open_store
from gateway.ledger.transaction import transaction
from gateway.ledger.verify import verify
from gateway.ledger.writer import Writer
from gateway.money import ONE, parse_quantity
from gateway.watchers import earlier_spend
from tests.support.clock import START, ManualClock
from tests.support.rig import reason
from tests.support.teams import start_cloud

pytestmark = [pytest.mark.anyio, pytest.mark.both_stores]

BUDGETS = {"plain": "{limit: 750, per: day}", "tracked": "{limit: 750, per: 5h, where: {model: 'essence*'}}"}


def policy(teams, top=""):
    return f"{top}\nproviders: {{bithuman: {{base_url: $bithuman, secret: $secret}}}}\nteams: {{{teams}}}"


async def passed(gateway, key="k"):
    return [(await gateway.generate(key)).status_code for _ in range(5)].count(200)


@pytest.mark.parametrize("budget", BUDGETS.values(), ids=BUDGETS)
async def test_spend_grants_and_keys_carry_over_even_for_a_replica_with_the_old_name(rig, budget):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy(f"old: {{keys: [k], budgets: [{budget}]}}"))
    behind = await rig.gateway(None)
    for task in behind.services.context.tasks:
        if task.get_coro().__qualname__ == "Reloader.watch":
            task.cancel()
    _, key = await gateway.run(key_actions.create_key, "op", "old", "ci", None, [])
    await gateway.generate(key)
    await gateway.run(grants.grant, "op", "old", parse_quantity("250"))
    await rig.edit(gateway, policy(f"new: {{was: old, keys: [k], budgets: [{budget}]}}"))
    assert (await gateway.generate(key)).headers["x-creditgate-remaining"] == "500"
    await rig.clock.advance(3)
    assert (await passed(behind), await passed(gateway)) == (2, 0)
    await rig.clock.settle()
    assert [(row["team"], row["spent"]) for row in rig.look(reports.report, ["team"])["rows"]] == [("new", 1000)]
    assert rig.look(overview.keys)[0]["team"] == "new"


@pytest.mark.parametrize("budget", BUDGETS.values(), ids=BUDGETS)
async def test_two_teams_merge_and_part_again(rig, budget):
    await rig.sandbox(balance=100_000)
    apart = policy(f"a: {{keys: [k], budgets: [{budget}]}}, b: {{keys: [kb], budgets: [{budget}]}}")
    gateway = await rig.gateway(apart)
    await gateway.generate("k")
    await gateway.generate("kb")
    await rig.edit(gateway, policy(f"a: {{was: b, keys: [k], budgets: [{budget}]}}"))
    assert await passed(gateway) == 1
    await rig.edit(gateway, apart)
    assert (await passed(gateway), await passed(gateway, "kb")) == (1, 2)


@pytest.mark.parametrize("budget", BUDGETS.values(), ids=BUDGETS)
async def test_a_grant_counts_once_however_often_the_name_changes(rig, budget):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy(f"a: {{keys: [k], budgets: [{budget}]}}"))
    await gateway.generate("k")
    await gateway.run(grants.grant, "op", "a", parse_quantity("250"))
    for name, was in ("ba", "ab", "ba"):
        await rig.edit(gateway, policy(f"{name}: {{was: {was}, keys: [k], budgets: [{budget}]}}"))
    assert await passed(gateway) == 3
    await rig.edit(gateway, policy(f"a: {{keys: [ka], budgets: [{budget}]}}, b: {{keys: [k], budgets: [{budget}]}}"))
    assert (await passed(gateway, "ka"), await passed(gateway)) == (2, 1)  # The grant stays with `b`.


async def test_a_new_name_alone_leaves_no_allowance_to_count_again(rig, monkeypatch):
    await rig.sandbox(balance=100_000)
    own = "keys: [k], budgets: [{limit: 750, per: day, each: user}]"
    gateway = await rig.gateway(policy(f"old: {{{own}}}"))
    await gateway.generate("k", {"x-creditgate-labels": "user=ada"})
    await rig.clock.settle()
    monkeypatch.setattr(earlier_spend, "differences", None)  # Counting would fail, and leave the budget uncounted.
    await rig.edit(gateway, policy(f"new: {{was: [old, unused], {own}}}"))
    [ada], _ = rig.look(budget_views.fullest_allowances, gateway.services.context.policy.published().limits)
    assert (ada.limit.name, ada.labels, ada.spent) == ("new", ",user=ada,", 250 * ONE)


@pytest.mark.parametrize("each", [(), ("user",)], ids=["plain", "tracked"])
def test_a_replica_that_has_not_seen_a_rename_leaves_no_totals_under_the_old_name(store, each):
    def call(writer, id, *budgets):
        hold = Hold(id=id, payer=Payer("bithuman", "one", "old"), operation="chat", unit="credits", amount=ONE)
        rule = partial(admit, draft=hold, limits=Limits(budgets), lasts=60)
        return writer.apply([(rule, records_of(hold, Limits(budgets), START))])[0]

    with closing(open_store(store)) as first, closing(open_store(store)) as second:
        behind, ahead = Writer(first, ManualClock(START)), Writer(second, ManualClock(START))
        call(behind, "before")
        ahead.run(partial(rename_teams, keep_others=False), {"old": "new"}, [])
        assert call(behind, "after", Limit("team", "old", 5 * ONE, "day", each=each)).remaining == 3 * ONE
        with transaction(second, write=False, clock=ManualClock(START)) as tx:
            left = tx.get(Scope, "team:old")
            assert (left.totals, left.tracked, verify(tx)) == ([], [], [])


async def test_an_allowance_for_each_team_carries_over(rig):
    await rig.sandbox(balance=100_000)
    top = "budgets: [{limit: 500, per: day, each: team}]"
    gateway = await rig.gateway(policy("old: {keys: [k]}", top))
    await gateway.generate("k")
    await rig.edit(gateway, policy("new: {was: old, keys: [k]}", top))
    assert await passed(gateway) == 1


async def test_sessions_and_a_pause_carry_over(rig):
    box = await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy("old: {keys: [k], max_sessions: 1}"))
    id = (await start_cloud(gateway, "k")).json()["session_id"]
    await rig.edit(gateway, policy("new: {was: old, keys: [k], max_sessions: 1}"))
    assert reason(await start_cloud(gateway, "k", "second")) == (403, "max_sessions")
    assert (await gateway.get(f"/v1/runtime-sessions/{id}", "k")).status_code == 200
    await gateway.run(actions.set_paused, "op", "new", True)
    await rig.clock.advance(3)
    assert not box.sessions[0].live
    await rig.edit(gateway, policy("newer: {was: [old, new], keys: [k]}"))
    assert reason(await gateway.generate("k")) == (402, "paused")


async def test_a_reload_warns_of_spend_that_is_left_behind_and_of_a_team_with_no_budget(rig):
    await rig.sandbox(balance=100_000)
    teams = "a: {keys: [k], budgets: [900/day]}, idle: {}, b: {budgets: [900/day]}, free: {}"
    gateway = await rig.gateway(policy(teams))
    await gateway.generate("k")
    with structlog.testing.capture_logs() as lines:
        await rig.edit(gateway, policy("renamed: {keys: [k], budgets: [900/day]}, b: {}, free: {}"))
    assert [line["event"] for line in lines if line["log_level"] == "warning"] == [
        "team a has spend but has left the policy; if it was renamed, add `was: [a]` to the new one",
        "team b now has no budget of its own",
    ]
