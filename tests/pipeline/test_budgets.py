import asyncio
from decimal import Decimal

import pytest

from gateway import create_app, load_policy
from gateway.admin import actions, grants
from gateway.admin.overview import overview
from gateway.money import parse_quantity
from tests.support.clock import at
from tests.support.rig import GENERATE, SECRET, exact, reason, until
from tests.support.teams import daily, policy, statuses

pytestmark = pytest.mark.anyio


@pytest.fixture
async def box(rig):
    return await rig.sandbox(balance=10**6, job_seconds=10**8)


@pytest.mark.both_stores
async def test_two_teams_each_stop_at_their_own_budget(rig, box):
    gateway = await rig.gateway(policy(daily(1000), other=daily(500)))
    box.fail(path=GENERATE, delay=0.1, times=None)
    both = await asyncio.gather(*(statuses([gateway.generate(key) for _ in range(50)]) for key in ("key-a", "key-b")))
    assert both == [{200: 4, 402: 46}, {200: 2, 402: 48}]
    assert box.count("POST", GENERATE) == 6


async def test_a_refusal_says_what_was_needed_what_is_left_and_when_it_resets(rig, box):
    gateway = await rig.gateway(policy(daily(350)))
    passed, refused = await gateway.generate("key-a"), await gateway.generate("key-a")
    assert (passed.headers["x-creditgate-cost"], passed.headers["x-creditgate-remaining"]) == ("250", "100")
    assert refused.json()["error"] == {
        "code": "INSUFFICIENT_BALANCE",
        "httpStatus": 402,
        "message": "agent.generate costs 250 credits; team a has 100 left until 2026-12-22 00:00 UTC.",
        "details": {"reason": "team_budget", "required": 250, "available": 100, "resets_at": "2026-12-22T00:00:00Z"},
    }
    assert (await gateway.get("/_gateway/budget", "key-a")).json() == {
        "team": "a",
        "budgets": [
            {"limit": 350, "spent": 250, "held": 0, "remaining": 100}
            | {"unit": "credits", "per": "day", "resets_at": "2026-12-22T00:00:00Z"}
        ],
    }


async def test_a_call_in_flight_shows_as_held(rig, box):
    gateway = await rig.gateway(policy(daily(1000)))
    box.fail(path=GENERATE, delay=0.5)
    call = asyncio.create_task(gateway.generate("key-a"))
    await until(lambda: box.count("POST", GENERATE))
    assert await gateway.figures("key-a") == (0, 250, 750)
    await call
    assert await gateway.figures("key-a") == (250, 0, 750)


@pytest.mark.both_stores
async def test_tenths_add_up_exactly(rig, box):
    gateway = await rig.gateway(policy(daily(0.3), "operations: {agent.generate: {cost: 0.1}}"))
    assert await statuses(gateway.generate("key-a") for _ in range(5)) == {200: 3, 402: 2}
    assert await gateway.figures("key-a") == (Decimal("0.3"), 0, 0)


@pytest.mark.both_stores
@pytest.mark.parametrize("restart", [True, False])
async def test_raising_a_limit_keeps_what_was_spent(rig, box, restart):
    price = "operations: {agent.generate: {cost: 300}}"
    gateway = await rig.gateway(policy(daily(1000), price))
    await statuses(gateway.generate("key-a") for _ in range(2))
    if restart:
        await gateway.stop()
        gateway = await rig.gateway(policy(daily(1200), price))
    else:
        await rig.edit(gateway, policy(daily(1200), price))
    assert await gateway.figures("key-a") == (600, 0, 600)


@pytest.mark.both_stores
async def test_a_new_or_returning_budget_counts_all_spend_in_its_window(rig, box):
    gateway = await rig.gateway(policy(daily(1000)))
    await gateway.generate("key-a")
    await rig.edit(gateway, policy())
    await gateway.post("/v1/dynamics/generate", "key-a", agent_id="A1")
    await gateway.generate("key-b")
    budgets = """budgets: [{limit: 20 USD, per: week}, {limit: 1000, per: day}, {limit: 9 calls, per: total},
        {limit: 900, per: day, timezone: Asia/Tokyo, operations: [dynamics.*]}]"""
    await rig.edit(gateway, policy(budgets, daily(5000)))
    assert [budget["spent"] for budget in await gateway.budgets("key-a")] == [5, 500, 2, 250, 750]


@pytest.mark.parametrize(
    ("budget", "spent_at", "resets_at"),
    [
        ("per: day, timezone: Asia/Tokyo", "2026-12-21T10:00:00Z", "2026-12-21T15:00:00Z"),
        ("per: day, timezone: America/New_York", "2027-03-14T05:00:00Z", "2027-03-15T04:00:00Z"),  # 23 hours
        ("per: day, timezone: America/New_York", "2027-11-07T04:00:00Z", "2027-11-08T05:00:00Z"),  # 25 hours
        ("per: hour, timezone: Asia/Kathmandu", "2026-12-21T10:00:00Z", "2026-12-21T10:15:00Z"),
        ("per: minute", "2026-12-21T10:00:30Z", "2026-12-21T10:01:00Z"),
        ("per: week", "2026-12-21T10:00:00Z", "2026-12-28T00:00:00Z"),
        ("per: month, billing_day: 31", "2027-02-01T00:00:00Z", "2027-02-28T00:00:00Z"),
    ],
)
async def test_a_budget_resets_on_the_second(rig, box, budget, spent_at, resets_at):
    gateway = await rig.gateway(policy(f"budgets: [{{limit: 250, {budget}}}]"))
    await rig.clock.jump_to(at(spent_at))
    assert (await gateway.generate("key-a")).status_code == 200
    await rig.clock.jump_to(at(resets_at) - 1)
    assert (await gateway.generate("key-a")).json()["error"]["details"]["resets_at"] == resets_at
    await rig.clock.jump_to(at(resets_at))
    assert (await gateway.generate("key-a")).status_code == 200


async def test_a_call_that_crosses_midnight_belongs_to_the_day_that_admitted_it(rig, box):
    gateway = await rig.gateway(policy(daily(250)))
    await rig.clock.jump_to(at("2026-12-21T23:59:59Z"))
    box.fail(path=GENERATE, status=503, retry_after=2)
    assert (await gateway.generate("key-a")).status_code == 200
    assert await gateway.figures("key-a") == (0, 0, 250)


async def test_all_budgets_are_checked_in_one_step(rig, box):
    gateway = await rig.gateway(policy(daily(1000), daily(750), other=daily(1000)))
    replies = await asyncio.gather(*(gateway.generate(key) for key in ("key-a", "key-b") * 10))
    assert sorted(map(reason, replies), key=str) == [(200, None)] * 3 + [(402, "provider_budget")] * 17
    assert (await gateway.figures("key-a"))[0] + (await gateway.figures("key-b"))[0] == 750


async def test_the_budget_that_blocks_longest_is_named(rig, box):
    gateway = await rig.gateway(policy("budgets: [{limit: 100, per: hour}, {limit: 2 USD, per: month}]"))
    error = exact(await gateway.generate("key-a"))["error"]
    assert error["message"] == "agent.generate costs 2.5 USD; team a has 2 left until 2027-01-01 00:00 UTC."
    assert error["details"]["required"] == Decimal("2.5")


async def test_a_call_limit_counts_only_its_operations_and_calls_that_went_through(rig, box):
    gateway = await rig.gateway(policy("budgets: [{limit: 2 calls, per: hour, operations: [agent.generate]}]"))
    box.fail(path=GENERATE, status=400)
    await rig.clock.advance(10)
    assert [(await gateway.generate("key-a")).status_code for _ in range(3)] == [400, 200, 200]
    refused = await gateway.generate("key-a")
    assert (*reason(refused), refused.headers["retry-after"]) == (429, "call_limit", "3590")
    assert (await gateway.post("/v1/dynamics/generate", "key-a", agent_id="A1")).status_code == 200


@pytest.mark.parametrize("most", ["500", "5 USD"])
async def test_max_cost(rig, box, most):
    gateway = await rig.gateway(policy(f"max_cost: {most}"))
    assert (await gateway.generate("key-a", model="essence-2")).status_code == 200
    assert reason(await gateway.generate("key-a", model="expression-2")) == (402, "max_cost")


async def test_a_paused_team_spends_nothing_but_may_still_read(rig, box):
    gateway = await rig.gateway(policy())
    await gateway.run(actions.set_paused, "test", "a", True)
    assert reason(await gateway.generate("key-a")) == (402, "paused")
    assert (await gateway.get("/v1/agents", "key-a")).status_code == 200
    assert (await gateway.generate("key-b")).status_code == 200
    await gateway.run(actions.set_paused, "test", "a", False)
    assert (await gateway.generate("key-a")).status_code == 200


async def test_a_passing_gateway_with_another_policy_does_not_hide_this_ones_teams(rig, box):
    gateway = await rig.gateway(policy(daily(1000)))
    gateway.services.context.policy.settings._origin.stamps.clear()  # the rig has one policy file
    await gateway.generate("key-a")
    other = await rig.gateway("providers: {bithuman: {base_url: $bithuman}}")
    await gateway.run(actions.set_paused, "test", "a", True)
    await other.stop()
    await rig.clock.advance(1)
    assert [(team["name"], team["paused"]) for team in rig.look(overview)["teams"]] == [("a", True), ("b", False)]


async def test_a_rejected_edit_shows_in_the_ledger_for_status(rig, box):
    gateway = await rig.gateway(policy())
    rig.write_policy(policy("budjets: []"))
    await until(lambda: gateway.services.reloader.fault)
    await rig.clock.advance(1)
    assert "did you mean `budgets`" in rig.look(overview)["policy_fault"]


async def test_a_grant_lasts_for_one_window(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    await gateway.run(grants.grant, "test", "a", parse_quantity("400"))
    assert await statuses(gateway.generate("key-a") for _ in range(3)) == {200: 2, 402: 1}
    await rig.clock.jump_to(at("2026-12-22T00:00:00Z"))
    assert await gateway.figures("key-a") == (0, 0, 100)


async def test_one_flag_caps_callers_who_bring_their_own_secret(rig, box):
    loaded = load_policy(upstream=rig.urls["bithuman"], budget="500/day")
    url = await rig.serve(create_app(loaded, store=rig.store))
    client = (await rig.gateway()).client
    replies = [await client.post(url + GENERATE, headers={"api-secret": SECRET}) for _ in range(3)]
    assert list(map(reason, replies)) == [(200, None), (200, None), (402, "provider_budget")]


@pytest.mark.parametrize(
    "where", [{"top": "mode: shadow", "team": daily(250)}, {"team": f"mode: shadow, {daily(250)}"}]
)
async def test_shadow_mode_forwards_records_and_marks(rig, box, where):
    gateway = await rig.gateway(policy(**where))
    replies = [await gateway.generate("key-a") for _ in range(2)]
    assert [(r.status_code, r.headers.get("x-creditgate-shadow")) for r in replies] == [
        (200, None),
        (200, "team_budget"),
    ]
    [budget] = await gateway.budgets("key-a")
    assert (budget["spent"], budget["remaining"], budget["over"]) == (500, 0, 250)
    assert reason(await gateway.generate("wrong")) == (401, "bad_key")
    assert reason(await gateway.post("/v2/u-1/api-secrets", "key-a")) == (403, "denied")


async def test_one_teams_shadow_mode_does_not_loosen_anothers(rig, box):
    gateway = await rig.gateway(policy(f"mode: shadow, {daily(0)}", other=daily(0)))
    assert [(await gateway.generate(key)).status_code for key in ("key-a", "key-b")] == [200, 402]


async def test_shadow_mode_forwards_without_a_balance(rig, box):
    gateway = await rig.gateway(policy(top="mode: shadow"))
    box.fail(path="/v2/credit-summaries", status=500, times=None)
    assert (await gateway.generate("key-a")).status_code == 200


async def test_balance_routes_show_a_key_what_it_can_really_spend(rig, box):
    gateway = await rig.gateway(policy("budgets: [{limit: 1000, per: day}, {limit: 8.5 USD, per: week}]"))
    await gateway.generate("key-a")
    summary = (await gateway.get("/v2/credit-summaries", "key-a")).json()["data"]
    assert (summary["balance"], summary["user_id"], summary["is_enterprise"]) == (600, "u-1", False)
    expected = {"voice_chat": 60, "camera_chat": 20, "essence_cloud": 300, "expression_self_hosted": 300}
    assert summary["minutes_estimate"].items() >= expected.items()
    assert (await gateway.get("/v1/me", "key-a")).json()["data"]["credit_balance"] == 600
    box.configure(balance=40)
    await rig.clock.advance(11)
    for key in ("key-a", "key-b"):
        assert (await gateway.get("/v2/credit-summaries", key)).json()["data"]["balance"] == 40


async def test_a_flood_of_refusals_does_not_delay_the_first_call_that_fits(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    for _ in range(2):
        assert await statuses(gateway.generate("key-a") for _ in range(20)) == {402: 20}
    await gateway.run(grants.grant, "test", "a", parse_quantity("400"))
    assert await statuses(gateway.generate("key-a") for _ in range(20)) == {200: 2, 402: 18}
