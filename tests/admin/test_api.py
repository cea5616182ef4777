import pytest

from tests.support.admin import RESEARCH, SUPPORT
from tests.support.rig import reason

pytestmark = pytest.mark.anyio


@pytest.mark.both_stores
async def test_each_action_takes_effect_and_is_recorded(admin_port, rig):
    await admin_port.open()
    session, doubt = await admin_port.start_session(), await admin_port.leave_uncertain()

    async def act(action, **body):
        assert (await admin_port.post(action, **body)).status_code == 200
        await rig.clock.advance(1)

    await act("pause", team="research")
    assert reason(await admin_port.gateway.generate(RESEARCH)) == (402, "paused")
    await act("resume", team="research")
    await act("resolve", id=doubt, outcome="charged", cost="200.5")
    await act("grant", team="research", amount=200)
    assert await admin_port.spend(RESEARCH, 4) == [200, 200, 200, 402]
    await act("stop", id=session)
    assert (await admin_port.get("sessions"), admin_port.box.sessions[0].live) == ([], False)
    assert [
        (row["actor"], row["action"], row["subject"], row["detail"]) for row in await admin_port.get("actions")
    ] == [
        ("admin API", "stop", session, ""),
        ("admin API", "grant", "research", "200 credits"),
        ("admin API", "resolve", doubt, "charged 200.5 credits"),
        ("admin API", "resume", "research", ""),
        ("admin API", "pause", "research", ""),
    ]


@pytest.mark.both_stores
async def test_bad_input_is_named_and_changes_nothing(admin_port):
    await admin_port.open()
    doubt = await admin_port.leave_uncertain()
    for action, body, status, cause in [
        ("pause", {"team": "reserch"}, 404, "research"),
        ("pause", {"team": "a\0"}, 404, "no team"),
        ("pause", {"team": 1}, 400, "team"),
        ("pause", {"team": "research", "until": 1}, 400, "until"),
        ("pause", {"team": "a" * 20_000}, 400, "too large"),
        ("grant", {"team": "research", "amount": -1}, 400, "negative"),
        ("grant", {"team": "research", "amount": 0}, 400, "more than zero"),
        ("grant", {"team": "research", "amount": 0.1}, 400, "amount"),
        ("grant", {"team": "research", "amount": "5 USD"}, 400, "credits"),
        ("grant", {"team": "research", "amount": 5, "per": "week"}, 400, "no budget per 'week'"),
        ("stop", {"id": ""}, 404, "no live session"),
        ("resolve", {"id": "a\0", "outcome": "void"}, 404, "no charge"),
        ("resolve", {"id": doubt, "outcome": "void", "cost": 1}, 400, "cost"),
        ("resolve", {"id": doubt, "outcome": "charged", "cost": "1e12"}, 400, "at most"),
    ]:
        reply = await admin_port.post(action, **body)
        assert (reply.status_code, cause in reply.json()["error"]) == (status, True), reply.text
    for content in (b"", b"{", b'{"team": "\xff"}', b"[" * 5000):
        assert (await admin_port.admin.post("/api/pause", content=content)).status_code == 400
    for query in ("chart?span=year", "report?by=teem", "report?by=day,day", "report?since=soon", "report?format=xls"):
        assert (await admin_port.admin.get(f"/api/{query}")).status_code == 400, query
    assert (await admin_port.admin.get("/api/calls/a%00")).status_code == 404
    assert (await admin_port.get("report?since=0001-01-01&until=9999-12-31"))["totals"][0]["spent"] == 250
    assert await admin_port.get("actions") == []


async def test_a_grant_ends_with_its_window(admin_port, rig):
    await admin_port.open()
    await admin_port.post("grant", team="research", amount="500 credits")
    assert await admin_port.gateway.figures(RESEARCH) == (0, 0, 1500)
    await rig.clock.jump_to(rig.clock.time + 86400)
    assert await admin_port.gateway.figures(RESEARCH) == (0, 0, 1000)


async def test_the_overview_and_chart_say_who_spends_and_how_long_it_lasts(admin_port, rig):
    await admin_port.open(balance=10_000)
    await admin_port.spend(SUPPORT, 1)
    await rig.clock.jump_to(rig.clock.time + 1799)
    await admin_port.spend(RESEARCH, 5)
    await rig.clock.advance(1)
    now = await admin_port.get("overview")
    [account], [refusal] = now["accounts"], now["refusals"]
    assert (account["balance"], account["burn_per_hour"], account["seconds_left"]) == (8750, 1250, 25_200)
    assert [(team["name"], team["budgets"][0]["spent"]) for team in now["teams"]] == [
        ("research", 1000),
        ("support", 2.5),
    ]
    assert (refusal["team"], refusal["reason"]) == ("research", "team_budget")
    for span, slots in (("hour", [{58: 1000}, {29: 250}]), ("day", [{94: 1000}, {93: 250}])):
        series = (await admin_port.get(f"chart?span={span}"))["series"]
        assert [{slot: value for slot, value in enumerate(own["values"]) if value} for own in series] == slots


async def test_one_call_after_a_quiet_hour_is_not_taken_for_a_rush(admin_port, rig):
    await admin_port.open()
    await admin_port.spend(SUPPORT, 1)
    await rig.clock.jump_to(rig.clock.time + 5 * 3600)
    await admin_port.spend(SUPPORT, 1)
    assert (await admin_port.get("overview"))["accounts"][0]["burn_per_hour"] == 250
