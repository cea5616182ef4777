import asyncio
from decimal import Decimal

import pytest

from gateway.admin import actions, overview
from tests.support.clock import at
from tests.support.rig import SECRET, reason, until
from tests.support.teams import START_SESSION, daily, policy, start_cloud, start_directly, statuses

pytestmark = pytest.mark.anyio

FAST = "operations: {session.cloud: {cost: {per_minute: 600}}}, sessions: {fund_ahead: 2s, check_every: 1s}"
END = "/v1/runtime-sessions/*/end"


@pytest.fixture
async def box(rig):
    return await rig.sandbox(balance=10**6)


@pytest.fixture
async def dear(box):
    box.configure(prices={"cloud": 600})
    return box


@pytest.mark.both_stores
async def test_a_session_left_alone_is_ended_within_its_budget(rig, dear):
    gateway = await rig.gateway(policy(daily(60), FAST))
    assert (await start_cloud(gateway)).status_code == 200
    assert await gateway.figures("key-a") == (0, 20, 40)
    await rig.clock.advance(4.9)
    assert dear.sessions[0].live
    await rig.clock.advance(10)
    assert (dear.sessions[0].live, dear.billed) == (False, 50)
    assert await gateway.figures("key-a") == (50, 0, 10)


async def test_sessions_share_an_account_down_to_what_it_keeps(rig, dear):
    dear.configure(balance=300, lag=3)
    gateway = await rig.gateway(policy(provider=f"{FAST}, keep: 100"))
    await statuses(start_cloud(gateway, room=f"room-{n}") for n in range(3))
    await rig.clock.advance(20)
    assert not any(session.live for session in dear.sessions)
    assert 100 <= dear.balance <= 160


async def test_a_top_up_keeps_a_session_alive(rig, dear):
    dear.configure(balance=60)
    gateway = await rig.gateway(policy(provider=FAST))
    await start_cloud(gateway)
    await rig.clock.advance(3.5)
    dear.top_up(1000)
    await rig.clock.advance(20)
    assert dear.sessions[0].live


@pytest.mark.parametrize(("model", "needs"), [("essence", 2), ("expression-2", 4), ("essence-2-max", 8), (None, 8)])
async def test_a_start_must_pay_for_its_first_minute(rig, box, model, needs):
    gateway = await rig.gateway(policy(daily(needs - 0.01), other=daily(needs)))
    assert reason(await start_cloud(gateway, model=model)) == (402, "team_budget")
    assert (await start_cloud(gateway, "key-b", model=model)).status_code == 200


async def test_an_unnamed_model_is_corrected_from_the_reply(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    assert (await start_cloud(gateway)).headers["x-creditgate-cost"] == "4"
    assert await gateway.figures("key-a") == (0, 4, 96)


@pytest.mark.parametrize("listed", [True, False])
async def test_a_session_that_ends_without_a_call_settles_at_the_providers_figure(rig, box, listed):
    if not listed:
        box.fail(path="/v2/u-1/runtime-sessions", status=404, times=None)
    gateway = await rig.gateway(policy(daily(100)))
    await start_cloud(gateway)
    await rig.clock.advance(50)
    box.empty_room("room")
    await rig.clock.advance(16)
    assert await gateway.figures("key-a") == (3, 0, 97)
    assert box.billed == 3


async def test_only_its_own_team_reads_or_ends_a_session_and_that_is_free(rig, box):
    gateway = await rig.gateway(policy(f"{daily(4)}, deny: [session.end, session.get]"))
    path = f"/v1/runtime-sessions/{(await start_cloud(gateway, model='essence-2')).json()['session_id']}"
    await rig.clock.advance(30)
    assert (
        reason(await gateway.get(path, "key-b"))
        == reason(await gateway.post(f"{path}/end", "key-b"))
        == (403, "denied")
    )
    assert (await gateway.get(path, "key-a")).json()["status"] == "live"
    assert await statuses(gateway.post(f"{path}/end", "key-a") for _ in range(3)) == {200: 3}
    assert await gateway.figures("key-a") == (2, 0, 2)
    await gateway.stop()
    assert (await (await rig.gateway(None)).get(path, "key-a")).json()["status"] == "ended"


async def test_time_is_charged_to_the_window_in_which_it_is_used(rig, dear):
    gateway = await rig.gateway(policy("budgets: [{limit: 1000, per: day}, {limit: 5000, per: week}]", FAST))
    await rig.clock.jump_to(at("2026-12-21T23:59:49.500Z"))
    await start_cloud(gateway)
    await rig.clock.advance(14)
    dear.empty_room("room")
    await rig.clock.advance(2)
    assert [budget["spent"] for budget in await gateway.budgets("key-a")] == [35, 140]


async def test_a_session_runs_on_into_a_window_that_has_room(rig, dear):
    gateway = await rig.gateway(policy(daily(50), FAST))
    await rig.clock.jump_to(at("2026-12-21T23:59:55Z"))
    await start_cloud(gateway)
    await rig.clock.advance(20)
    assert dear.billed == 90


async def test_a_start_holds_its_first_stretch_in_each_window_that_it_touches(rig, box):
    gateway = await rig.gateway(policy(daily(6)))
    await rig.clock.jump_to(at("2026-12-21T23:59:30Z"))
    box.fail(path=START_SESSION, status=504)
    await start_cloud(gateway)
    assert await gateway.figures("key-a") == (4, 0, 2)
    await rig.clock.advance(30)
    assert await gateway.figures("key-a") == (4, 0, 2)


async def test_a_session_keeps_the_rate_that_it_was_admitted_at(rig, dear):
    gateway = await rig.gateway(policy(daily(1000), FAST))
    await start_cloud(gateway)
    await rig.edit(gateway, policy(daily(1000), FAST.replace("600", "6000")))
    await rig.clock.advance(5)
    assert await gateway.figures("key-a") == (50, 20, 930)


async def test_ending_is_tried_until_it_works_and_the_overshoot_is_reported(rig, dear):
    gateway = await rig.gateway(policy(daily(60), FAST))
    dear.fail(path=END, status=503, times=4)
    await start_cloud(gateway)
    await rig.clock.advance(30)
    [budget] = await gateway.budgets("key-a")
    assert (dear.count("POST", END), dear.sessions[0].live) == (5, False)
    assert (budget["spent"], budget["over"]) == (dear.billed, dear.billed - 60)


@pytest.mark.parametrize("lenient", ["on_exhausted: alert", "mode: shadow"])
async def test_a_session_may_be_left_to_run_on(rig, dear, lenient):
    gateway = await rig.gateway(policy(f"{daily(60)}, {lenient}", FAST))
    await start_cloud(gateway)
    await rig.clock.advance(10)
    assert dear.sessions[0].live
    assert (await gateway.figures("key-a"))[0] == 100
    assert "session_unfunded" in rig.look(lambda tx: str(tx.store.scan("notice/", "notice0")))


async def test_max_session_length(rig, box):
    gateway = await rig.gateway(policy("max_session_length: 50s"))
    await start_cloud(gateway)
    await rig.clock.advance(49)
    assert box.sessions[0].live
    await rig.clock.advance(1)
    assert not box.sessions[0].live


async def test_pausing_a_team_or_stopping_a_session_ends_it_within_a_second(rig, box):
    gateway = await rig.gateway(policy())
    started = [await start_cloud(gateway, key, room) for key, room in (("key-a", "1"), ("key-b", "2"), ("key-b", "3"))]
    await gateway.run(actions.set_paused, "test", "a", True)
    await gateway.run(actions.stop_session, "test", started[1].headers["x-creditgate-id"])
    await rig.clock.advance(1)
    assert {session.room: session.live for session in box.sessions} == {"1": False, "2": False, "3": True}


async def test_max_sessions_binds_teams_and_providers_and_frees_up(rig, box):
    gateway = await rig.gateway(policy("max_sessions: 2", "max_sessions: 3"))
    box.fail(path=START_SESSION, status=400)
    assert (await start_cloud(gateway)).status_code == 400
    assert await statuses(start_cloud(gateway, room="a") for _ in range(10)) == {200: 2, 403: 8}
    assert await statuses(start_cloud(gateway, "key-b", "b") for _ in range(10)) == {200: 1, 403: 9}
    assert reason(await start_cloud(gateway)) == (403, "max_sessions")
    box.empty_room("a")
    await rig.clock.advance(15)
    assert (await start_cloud(gateway)).status_code == 200


async def test_two_hundred_sessions_take_a_handful_of_reads_a_minute(rig, box):
    gateway = await rig.gateway(policy(daily(10**5)))
    for batch in range(10):
        await asyncio.gather(*(start_cloud(gateway, room=f"room-{batch}-{n % 10}") for n in range(20)))
    before = box.count("GET", "*")
    await rig.clock.advance(30)
    for batch in range(10):
        for n in range(5):
            box.empty_room(f"room-{batch}-{n}")
    await rig.clock.advance(30)
    assert box.count("GET", "*") - before <= 12
    assert len(rig.look(overview.sessions)) == 100
    assert (await gateway.figures("key-a"))[0] == box.billed == 600


async def test_metering_carries_on_after_a_restart(rig, dear):
    gateway = await rig.gateway(policy(daily(100), FAST))
    await start_cloud(gateway)
    await gateway.stop()
    await rig.clock.advance(3)
    gateway = await rig.gateway(None)
    await rig.clock.advance(10)
    assert dear.billed == 90
    assert await gateway.figures("key-a") == (90, 0, 10)


async def test_with_the_callers_own_secret_it_resumes_when_that_is_next_seen(rig, dear):
    gateway = await rig.gateway(f"providers: {{bithuman: {{base_url: $bithuman, {daily(60)}, {FAST}}}}}")
    await start_cloud(gateway, SECRET)
    await gateway.stop()
    gateway = await rig.gateway(None)
    await rig.clock.advance(3)
    assert [session["state"] for session in rig.look(overview.sessions)] == ["waiting for its secret"]
    await gateway.get("/v1/agents")
    await rig.clock.advance(10)
    assert (dear.sessions[0].live, dear.billed) == (False, 50)


async def test_a_start_whose_reply_was_lost_is_found_in_the_list_and_stopped(rig, dear):
    gateway = await rig.gateway(policy(daily(100), FAST))
    dear.fail(path=START_SESSION, drop="after")
    assert (await start_cloud(gateway)).status_code == 502
    await rig.clock.advance(15)
    assert (dear.sessions[0].live, dear.billed) == (False, 90)
    assert await gateway.figures("key-a") == (90, 0, 10)


async def test_a_start_that_never_ran_is_voided_from_the_list(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    box.fail(path=START_SESSION, status=504)
    await start_cloud(gateway)
    assert await gateway.figures("key-a") == (8, 0, 92)
    await rig.clock.advance(140)
    assert await gateway.figures("key-a") == (0, 0, 100)


async def test_a_flat_price_for_a_start_is_charged_once(rig, box):
    gateway = await rig.gateway(policy(daily(100), "operations: {session.cloud: {cost: 2.5}}"))
    await start_cloud(gateway)
    await rig.clock.advance(40)
    box.empty_room("room")
    await rig.clock.advance(15)
    assert await gateway.figures("key-a") == (Decimal("2.5"), 0, Decimal("97.5"))


async def test_a_start_that_is_listed_before_its_reply_is_lost_is_still_metered(rig, dear):
    gateway = await rig.gateway(policy(daily(100), FAST))
    await start_cloud(gateway, "key-b", "keeps-the-list-read")
    dear.fail(path=START_SESSION, delay=0.5, status=504)
    starting = asyncio.create_task(start_cloud(gateway))
    await until(lambda: dear.count("POST", START_SESSION) == 2)
    await start_directly(rig, gateway, SECRET)  # what the slow call has done at the provider
    await rig.clock.advance(1)
    assert (await starting).status_code == 504
    await rig.clock.advance(15)
    assert await gateway.figures("key-a") == (90, 0, 10)
