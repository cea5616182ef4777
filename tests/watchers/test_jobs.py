import asyncio

import pytest

from gateway.admin import overview
from tests.support.clock import at
from tests.support.rig import GENERATE, SECRET
from tests.support.teams import daily, entry_kinds, policy

pytestmark = pytest.mark.anyio

VIDEO = {"model": "essence-2", "agent_code": "A1"}
SUBMITS = {
    "agent": (GENERATE, {}, 250),
    "added model": ("/v1/agent/A1/models", {"model": "essence-2"}, 500),
    "dynamics": ("/v1/dynamics/generate", {"agent_id": "A1"}, 250),
    "video": ("/v1/video/generate", VIDEO, 8),
}


@pytest.fixture
async def box(rig):
    return await rig.sandbox(balance=5000, job_seconds=40)


@pytest.mark.parametrize(("path", "body", "cost"), SUBMITS.values(), ids=SUBMITS)
async def test_a_job_that_fails_with_no_one_polling_is_refunded_once(rig, box, path, body, cost):
    box.configure(job_outcome="failed")
    gateway = await rig.gateway(policy(daily(1000)))
    await gateway.post(path, "key-a", **body)
    await rig.clock.advance(35)
    assert await gateway.figures("key-a") == (cost, 0, 1000 - cost)
    await rig.clock.advance(90)
    assert await gateway.figures("key-a") == (0, 0, 1000)
    assert entry_kinds(rig) == ["hold", "post", "refund"]


@pytest.mark.parametrize(("path", "body", "cost"), SUBMITS.values(), ids=SUBMITS)
async def test_a_job_that_succeeds_costs_what_the_provider_billed_and_is_let_go(rig, box, path, body, cost):
    gateway = await rig.gateway(policy(daily(1000)))
    await gateway.post(path, "key-a", **body)
    await rig.clock.advance(65)
    polls = box.count("GET", "/v1/*")
    await rig.clock.advance(65)
    assert (await gateway.figures("key-a"))[:2] == (box.billed, 0)
    assert box.count("GET", "/v1/*") == polls


@pytest.mark.both_stores
async def test_ten_polls_that_see_a_failure_refund_it_once(rig, box):
    box.configure(balance=250, lag=3)
    gateway = await rig.gateway(policy(daily(250)))
    await gateway.generate("key-a")
    box.finish_job("A1", failed=True)
    await asyncio.gather(*(gateway.get("/v1/agent/status/A1", "key-a") for _ in range(10)))
    assert await gateway.figures("key-a") == (0, 0, 250)
    assert entry_kinds(rig).count("refund") == 1
    assert [(await gateway.generate(key)).status_code for key in ("key-a", "key-b")] == [200, 402]


async def test_a_refund_that_a_reading_has_shown_is_not_added_again(rig, box):
    box.configure(balance=500)
    gateway = await rig.gateway(policy())
    await gateway.generate("key-a")
    await rig.clock.advance(6)
    box.finish_job("A1", failed=True)
    await gateway.generate("key-a")
    await gateway.get("/v1/agent/status/A1", "key-a")
    replies = [await gateway.generate("key-a") for _ in range(2)]
    assert [reply.headers.get("x-creditgate-reason") for reply in replies] == [None, "account_balance"]


async def test_the_gateway_does_not_poll_while_a_caller_does(rig, box):
    gateway = await rig.gateway(policy())
    await gateway.generate("key-a")
    for _ in range(3):
        await rig.clock.advance(20)
        await gateway.get("/v1/agent/status/A1", "key-a")
    assert box.count("GET", "/v1/agent/status/A1") == 3


async def test_a_refund_goes_to_the_window_of_its_charge(rig, box):
    box.configure(job_outcome="failed")
    gateway = await rig.gateway(policy("budgets: [{limit: 250, per: day}, {limit: 1000, per: week}]"))
    await rig.clock.jump_to(at("2026-12-21T23:59:50Z"))
    await gateway.generate("key-a")
    await rig.clock.advance(65)
    assert [budget["remaining"] for budget in await gateway.budgets("key-a")] == [250, 1000]


@pytest.mark.parametrize(("seconds", "wait", "cost"), [(30, False, 4), (30, True, 4), (200, False, 16)])
async def test_a_video_settles_at_credits_charged(rig, box, seconds, wait, cost):
    box.configure(video_seconds=seconds)
    gateway = await rig.gateway(policy(daily(1000)))
    reply = await gateway.post("/v1/video/generate", "key-a", wait=wait, **VIDEO)
    assert reply.headers["x-creditgate-cost"] == ("4" if wait else "8")
    await rig.clock.advance(61)
    assert await gateway.figures("key-a") == (cost, 0, 1000 - cost)


async def test_a_regenerated_agent_never_refunds_the_older_charge(rig, box):
    gateway = await rig.gateway(policy(daily(1000)))
    await gateway.generate("key-a", model="essence-2")
    box.finish_job("A1")
    await gateway.generate("key-a", agent_id="A1")
    box.finish_job("A1", failed=True)
    await gateway.get("/v1/agent/status/A1", "key-a")
    await rig.clock.advance(65)
    assert (await gateway.figures("key-a"))[0] == box.billed == 500


async def test_a_job_settles_at_the_prices_that_it_was_admitted_at(rig, box):
    gateway = await rig.gateway(policy(daily(5000)))
    await gateway.generate("key-a", model="auto")
    await gateway.generate("key-a")
    assert await gateway.figures("key-a") == (2250, 0, 2750)
    await rig.edit(gateway, policy(daily(5000), "operations: {agent.generate: {cost: 999}}"))
    box.finish_job("A2", failed=True)
    await rig.clock.advance(61)
    assert await gateway.figures("key-a") == (500, 0, 4500)


async def test_a_job_is_followed_after_a_restart_once_its_secret_is_seen_again(rig, box):
    box.configure(job_outcome="failed")
    gateway = await rig.gateway(f"providers: {{bithuman: {{base_url: $bithuman, {daily(1000)}}}}}")
    await gateway.generate()
    await gateway.stop()
    gateway = await rig.gateway(None)
    await rig.clock.advance(65)
    assert "refund" not in entry_kinds(rig)
    await gateway.get("/v1/agents", SECRET)
    await rig.clock.advance(31)
    assert await gateway.figures() == (0, 0, 1000)


async def test_the_usage_history_confirms_an_uncertain_charge_but_never_clears_one(rig, box):
    gateway = await rig.gateway(policy(daily(5000)))
    await gateway.generate("key-a", model="essence-2")
    box.fail(path=GENERATE, status=504, charge=False)
    lost = await gateway.generate("key-a", model="essence-2")
    box.configure(job_outcome="failed")
    box.fail(path=GENERATE, status=504, charge=True)
    await gateway.generate("key-a")
    await rig.clock.advance(32)
    assert [row["id"] for row in rig.look(overview.overview)["uncertain"]] == [lost.headers["x-creditgate-id"]]
    assert await gateway.figures("key-a") == (1250, 0, 3750)
    await rig.clock.advance(32)  # the confirmed job is followed, and fails
    assert await gateway.figures("key-a") == (1000, 0, 4000)
