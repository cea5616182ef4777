"""How much work a call, a report and an idle second take: statements sent and rows read, never time."""

import asyncio
import sqlite3
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime

import pytest
from msgspec import structs

from gateway.admin import actions, key_actions, overview, reports
from gateway.billing import Outcome
from gateway.ledger.admission import admit
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Hold, Payer
from gateway.ledger.settlement import settle
from gateway.ledger.stores import open_store, usage
from gateway.ledger.transaction import transaction
from gateway.money import ONE
from gateway.policy.loading import parse_budget
from tests.support.clock import START, ManualClock
from tests.support.history import ACCOUNT, add_history
from tests.support.link import Link
from tests.support.rig import Rig, reason

pytestmark = pytest.mark.anyio

DAY = 86400
POLICY = """
providers:
  bithuman: {base_url: $bithuman, secret: $secret, budgets: [%s]}
teams:
  team-0: {keys: [k], budgets: [%s]}
"""
PLAIN = POLICY % ("", "1000000000/day")
LABELLED = POLICY % ("", "1000000000/day, {limit: 9000000, per: 5h, each: user}") + "budgets: [9000000/1h]"


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps, in hundreds, that SQLite takes on any connection."""
    counted, connect = Counter(), sqlite3.connect

    def counting(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_progress_handler(lambda: counted.update(["steps"]), 100)
        return connection

    monkeypatch.setattr(sqlite3, "connect", counting)
    return counted


async def work_with(tmp_path, steps, prepare, act):
    """The steps that `act` takes on a ledger with some history, and on one with ten times as much."""
    taken = []
    for size in (1, 10):
        (folder := tmp_path / str(size)).mkdir()
        rig = Rig(folder, f"sqlite:///{folder}/ledger.db")
        with closing(open_store(rig.store)) as store:
            prepare(store, size)
        await rig.sandbox(balance=10**6)
        try:
            taken.append(await act(rig))
        finally:
            await rig.close()
    return taken


async def test_a_new_users_call_reads_no_more_when_there_are_more_users(tmp_path, steps):
    sizes = iter((200, 2000))

    async def act(rig):
        gateway, payer = await rig.gateway(LABELLED), Payer("bithuman", ACCOUNT, "team-0")
        limits = gateway.services.context.limits_of(payer)

        def add_users(tx, count):
            for user in range(count):
                own = structs.replace(payer, labels=f",user={user},")
                admit(tx, Hold(id=f"h{user}", payer=own, operation="chat", unit="credits", amount=ONE), limits, 60)
                settle(tx, f"h{user}", Outcome("post"))

        await gateway.run(add_users, next(sizes))
        await rig.clock.advance(2)
        steps.clear()
        for user in range(20):
            assert (await gateway.generate("k", {"x-creditgate-labels": f"user=new-{user}"})).is_success
        await rig.clock.advance(2)
        return steps["steps"]

    few, many = await work_with(tmp_path, steps, lambda *_: None, act)
    assert 0 < many < 1.2 * few


def test_one_teams_sums_read_no_more_when_there_are_more_teams(tmp_path, steps):
    taken = []
    for teams in (2, 20):
        with closing(open_store(f"sqlite:///{tmp_path}/{teams}.db")) as store:
            add_history(store, calls=300 * teams, since=START - 30 * DAY, until=START, teams=teams)
            steps.clear()
            midnight = int(START // DAY * DAY)
            [total] = usage.sums(store, midnight - 40 * DAY, midnight + DAY, team="team-0")
            taken.append(steps["steps"])
            assert total.calls == 300
    assert 0 < taken[1] < 1.2 * taken[0]


def months(store, size):
    add_history(store, calls=1500 * size, since=START - 30 * DAY * size, until=START - 3600, teams=5)


async def test_starting_and_the_first_calls_of_new_keys_and_budgets_read_no_more_as_history_grows(tmp_path, steps):
    async def act(rig):
        steps.clear()
        gateway = await rig.gateway(
            POLICY % ("1000000000/total, 1000000000/month", "1000000000/total, 1000000000/week")
        )
        budgets = [parse_budget("500/total"), parse_budget("500/day")]
        keys = [(await gateway.run(key_actions.create_key, "test", "team-0", "", None, budgets))[1] for _ in range(8)]
        replies = await asyncio.gather(*map(gateway.generate, ["k", *keys]))
        assert {got.status_code for got in replies} == {200}
        return steps["steps"]

    small, large = await work_with(tmp_path, steps, months, act)
    assert large < 1.2 * small


async def test_an_idle_second_reads_no_more_as_old_uncertain_charges_pile_up(tmp_path, steps):
    def uncertain(store, size):
        with transaction(store, write=True, clock=ManualClock(START - DAY)) as tx:
            for number in range(500 * size):
                payer = Payer("bithuman", ACCOUNT, "team-0")
                admit(
                    tx,
                    Hold(
                        id=f"{number:06}",
                        payer=payer,
                        operation="agent.generate",
                        unit="credits",
                        amount=ONE,
                        owner="gone",
                    ),
                    Limits(),
                    60,
                )
                settle(tx, f"{number:06}", Outcome("uncertain"))

    async def act(rig):
        gateway = await rig.gateway(PLAIN)
        await rig.clock.advance(3)
        steps.clear()
        await rig.clock.advance(20)
        taken, now = steps["steps"], rig.look(overview.overview)
        await gateway.run(actions.resolve, "test", now["uncertain"][-1]["id"], False)
        assert (
            rig.look(overview.overview)["uncertain_count"]
            == now["uncertain_count"] - 1
            == int(now["uncertain"][-1]["id"])
        )
        return taken

    small, large = await work_with(tmp_path, steps, uncertain, act)
    assert large < 1.2 * small


@pytest.mark.both_stores
def test_a_report_of_one_day_reads_that_day(store, steps):
    def rows_read(tx):
        counted = "SELECT SUM(seq_tup_read + COALESCE(idx_tup_fetch, 0)) FROM pg_stat_xact_user_tables"
        return steps["steps"] if store.startswith("sqlite") else int(tx.store.query(counted)[0][0])

    taken, day = [], datetime.fromtimestamp(START - 180 * DAY, UTC).date()
    with closing(open_store(store)) as opened:
        for first, last in ((190, 170), (170, 1)):
            add_history(
                opened, calls=100 * (first - last), since=START - first * DAY, until=START - last * DAY, teams=5
            )
            opened.query("ANALYZE")
            with transaction(opened, write=False) as tx:
                before, report = rows_read(tx), reports.report(tx, ["day", "team"], day, day)
                taken.append(rows_read(tx) - before)
            assert [(row["day"], row["calls"]) for row in report["rows"]] == [(str(day), 20)] * 5
    assert 0 < taken[1] < 1.2 * taken[0] + 10 < 400


@pytest.mark.parametrize("store", ["pgbouncer"], indirect=True)
async def test_no_call_is_lost_through_pgbouncer_in_transaction_mode(rig):
    box = await rig.sandbox(balance=10**6)
    gateways = [await rig.gateway(POLICY % ("", "99000/day"))] + [await rig.gateway(None) for _ in range(3)]
    replies = []
    for _ in range(10):
        replies += await asyncio.gather(*(gateway.generate("k") for gateway in gateways * 10))
        await rig.clock.advance(1)
    assert Counter(map(reason, replies)) == {(200, None): 396, (402, "team_budget"): 4}
    assert await gateways[0].figures("k") == (box.billed, 0, 0)


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
@pytest.mark.parametrize("policy", [PLAIN, LABELLED], ids=["plain", "labelled"])
async def test_a_hold_and_a_settlement_are_one_statement_each_whatever_other_replicas_do(rig, store, policy):
    await rig.sandbox(balance=10**6)
    other = await rig.gateway(policy)
    with Link(store) as link:
        rig.store = link.url
        gateway = await rig.gateway(None)
        for one in (other, gateway, other, gateway):
            await one.generate("k")
            await rig.clock.settle()
        link.round_trips = 0
        for number in range(10):
            await other.generate("k")
            remaining = (await gateway.generate("k", {"x-creditgate-labels": f"user={number}"})).headers[
                "x-creditgate-remaining"
            ]
            await rig.clock.settle()
            assert int(remaining) == 10**6 - 250 * (6 + 2 * number)
        assert link.round_trips == 20
        await gateway.stop()
    rig.store = store


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
async def test_replicas_that_share_some_budgets_admit_exactly_what_fits_and_refuse_nothing_that_does(rig):
    box = await rig.sandbox(balance=10**6)
    policy = POLICY % ("15000/day", "5000/day") + "  team-1: {keys: [other]}\n"
    first, *others = [await rig.gateway(policy)] + [await rig.gateway(None) for _ in range(2)]
    keys = ["k", "other"] * 20
    replies = await asyncio.gather(*(gateway.generate(key) for gateway in (first, *others) for key in keys))
    assert (Counter(got.status_code for got in replies), box.billed) == ({200: 60, 402: 60}, 15_000)
    assert (await first.figures("k"))[0] <= 5000
    # What one replica last saw must not make it refuse a call for which another has made room.
    await rig.clock.settle()
    refunded = next(got for got in replies if got.is_success).headers["x-creditgate-id"]
    await first.run(actions.resolve, "test", refunded, False)
    assert [(await gateway.generate("other")).status_code for gateway in others] == [200, 402]


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
@pytest.mark.parametrize(
    "own", ["10000000/total, 10000000/week", "10000000/5h, {limit: 10000000, per: day, each: key}"]
)
async def test_a_new_budget_misses_nothing_that_other_replicas_spend_while_it_is_counted(rig, own):
    box = await rig.sandbox(balance=10**7)
    busy = await rig.gateway(PLAIN)
    rig.policy_file = rig.policy_file.with_name("edited.yaml")

    async def start_edited():
        await (edited := await rig.gateway(POLICY % ("10000000/month", own))).generate("k")
        return edited

    async def keep_calling():
        for _ in range(30):
            await busy.generate("k")

    await busy.generate("k")
    *_, edited = await asyncio.gather(*(keep_calling() for _ in range(4)), start_edited())
    await rig.clock.settle()
    assert [budget["spent"] for budget in await edited.budgets("k")] == [box.billed] * 3
