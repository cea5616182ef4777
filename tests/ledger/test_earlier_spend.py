"""A new budget counts what each of any number of users has already spent."""

import tracemalloc
from contextlib import closing

import pytest

from gateway.admin import budget_views
from gateway.ledger import published_budgets, tracking, verify
from gateway.ledger.differences import differences
from gateway.ledger.records import Allowance, Entry, Limit, Scope
from gateway.ledger.stores import open_store, usage
from gateway.ledger.transaction import transaction
from gateway.money import ONE
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.watchers import earlier_spend
from tests.support.clock import START, ManualClock
from tests.support.teams import policy

pytestmark = [pytest.mark.anyio, pytest.mark.both_stores]

EACH_USER = Limit("team", "a", 9 * ONE, "day", "credits", each=("user",))


def spend(store, users):
    """Each of these users spends one credit, before any budget goes by user."""
    payer = "bithuman", "bithuman/u-1", "a", "", "agent.generate", "credits", 0
    with transaction(store, write=True) as tx:
        tx.entries += [Entry(f"h{n}", "post", START, START, *payer, 0, ONE, 1, "", f",user={n},") for n in users]
        tx.put(Scope(id="team:a", latest=START))
    usage.roll_up(store, START)


def test_comparing_takes_no_more_memory_with_more_users(store):
    peaks = []
    with closing(open_store(store)) as opened:
        for users in (range(2500), range(2500, 10_000)):
            spend(opened, users)
            with transaction(opened, write=False, clock=ManualClock(START)) as tx:
                tracemalloc.start()
                lacking = sum(own.lacks.spent for own in differences(tx, tracking.track(tx, EACH_USER, "credits")))
                peaks.append(tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()
            assert lacking == users.stop * ONE * ONE
    assert peaks[1] < 1.3 * peaks[0]


def test_a_comparison_that_is_left_unfinished_does_not_keep_its_snapshot(store):
    with closing(open_store(store)) as reader, closing(open_store(store)) as writer:
        spend(writer, range(1100))
        with transaction(reader, write=False, clock=ManualClock(START)) as tx:
            next(unfinished := differences(tx, tracking.track(tx, EACH_USER, "credits")))
        spend(writer, [1100])
        assert usage.backlog(reader) == (1101, 1101)
        unfinished.close()


@pytest.mark.parametrize("each", ["user", "[feature, user]", "[user, team]"])
async def test_pages_add_up_however_the_values_sort(rig, monkeypatch, each):
    monkeypatch.setattr(earlier_spend, "_PAGE", 2)
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy())
    if rig.store.startswith("postgresql"):  # Most databases sort text as a dictionary does.
        with closing(open_store(rig.store)) as store:
            store.query('ALTER TABLE creditgate_records ALTER data TYPE TEXT COLLATE "und-x-icu"')
    users = ["a", "a%20b", "a-b", "B", "_", "%C3%A9", "x" * 100, ""]
    sent = [{"x-creditgate-labels": f"user={name},feature=f{number % 2}"} for number, name in enumerate(users)]
    for headers in sent:  # Each call falls in a slot of its own, and the last are not in the sums yet.
        await rig.clock.jump_to(rig.clock.now() + 60)
        await gateway.generate("key-a", headers)
    for headers in sent[::2]:
        await gateway.generate("key-a", headers)
    await rig.edit(gateway, policy(f"budgets: [{{limit: 500, per: 30m, each: {each}}}]"))
    assert [(await gateway.generate("key-a", headers)).status_code for headers in sent] == [402, 200] * 4
    await rig.clock.settle()
    assert rig.look(verify.verify) == []


async def test_the_status_of_a_budget_that_is_still_to_be_counted_is_right_and_keeps_one_allowance(rig, load):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy())
    for name in ("ada", "bob", "ada"):
        await gateway.generate("key-a", {"x-creditgate-labels": f"user={name}"})
    await rig.clock.settle()
    text = policy("budgets: [{limit: 900, per: day, each: user}]").replace("$bithuman", rig.urls["bithuman"])
    edited = CompiledPolicy(load(text.replace("$secret", "some-secret")))
    await gateway.run(published_budgets.publish, gateway.services.context.replica, edited.published, "edited")

    def look(tx):
        [status] = budget_views.all_budgets(tx, {"user": "ada"})["team:a"]
        return status.spent, [own.labels for own in tx.loaded(Allowance)]

    assert rig.look(look) == (500 * ONE, [",user=ada,"])
