import pytest

pytestmark = pytest.mark.anyio
START = {"avatar": "a", "room": {"platform": "daily", "url": "https://rooms.example/lobby", "token": "t"}}


async def test_sessions_are_billed_in_whole_minutes(stand_in, clock):
    box, client = await stand_in("agenthuman", balance=10)
    session = (await client.post("/v1/sessions", json=START)).json()["session"]["session_id"]
    clock.now += 61
    usage = (await client.get("/v1/usage")).json()["usage"]
    assert (usage["total_remaining"], usage["active_minutes"], box.balance) == (10, 2, 8)
    for _ in range(2):
        assert (await client.post(f"/v1/sessions/{session}/end")).json()["session"]["status"] == "ended"
        clock.now += 60
    assert ((await client.get(f"/v1/sessions/{session}")).json()["session"]["duration"], box.billed) == (61, 2)


async def test_sessions_end_when_the_room_empties_or_they_expire(stand_in, clock):
    box, client = await stand_in("agenthuman")
    await client.post("/v1/sessions", json=START)
    await client.post("/v1/sessions", json={"avatar": "a"})
    clock.now += 1
    box.empty_room("lobby")
    clock.now += 86_400
    assert [(session.live, session.credits) for session in box.sessions] == [(False, 1), (False, 240)]


async def test_a_start_needs_a_slot_and_minutes(stand_in):
    box, client = await stand_in("agenthuman", concurrency=1)
    assert [(await client.post("/v1/sessions", json=START)).status_code for _ in range(2)] == [200, 403]
    box.configure(balance=0)
    assert (await client.post("/v1/sessions", json=START)).json()["error"]["code"] == "INSUFFICIENT_MINUTES"


async def test_sixty_requests_a_minute(stand_in, clock):
    _, client = await stand_in("agenthuman")
    assert [(await client.get("/v1/usage")).status_code for _ in range(61)] == [200] * 60 + [429]
    clock.now += 60
    assert (await client.get("/v1/usage")).headers["x-ratelimit-remaining"] == "59"


async def usage(client):
    return (await client.get("/v1/usage")).json()["usage"]


@pytest.mark.parametrize(
    ("settings", "used", "remaining"),
    [({}, 0, 10), ({"nets_running": True}, 3, 7), ({"nets_running": True, "used_passes_total": True}, 5, 7)],
)
async def test_purchased_minutes_go_last_and_only_when_a_session_ends(stand_in, clock, settings, used, remaining):
    box, client = await stand_in("agenthuman", balance=10, purchased=7, **settings)
    await client.post("/v1/sessions", json=START)
    clock.now += 300
    running = await usage(client)
    assert (running["included_minutes"]["used"], running["total_remaining"], box.balance) == (used, remaining, 5)
    box.empty_room("lobby")
    ended = await usage(client)
    assert (ended["purchased_minutes"], ended["total_remaining"]) == ({"total": 7, "remaining": 5}, 5)
    [listed] = (await client.get("/v1/sessions?status=ended")).json()["sessions"]
    assert listed["billing"] == {"minutes_consumed": 5, "sources": {"included": 3, "purchased": 2}}


async def test_plan_minutes_renew_and_only_a_bonus_lapses(stand_in, clock):
    box, client = await stand_in("agenthuman", balance=2)
    box.top_up(5)
    await client.post("/_sandbox/grant-bonus", json={"amount": 4, "seconds": 3600})
    await client.post("/v1/sessions", json=START)
    clock.now += 180
    box.empty_room("lobby")
    clock.now += 3600
    assert box.balance == 4
    clock.now += 20 * 86_400
    renewed = await usage(client)
    assert (renewed["included_minutes"], box.balance, box.billed) == ({"total": 2, "used": 0, "remaining": 2}, 6, 3)


@pytest.mark.parametrize(("stops", "left"), [(False, 2), (True, 10)])
async def test_a_session_outruns_the_minutes_and_a_top_up_pays_for_it(stand_in, clock, stops, left):
    box, client = await stand_in("agenthuman", balance=2, stops_when_empty=stops)
    await client.post("/v1/sessions", json=START)
    clock.now += 600
    box.empty_room("lobby")
    assert (await client.post("/v1/sessions", json=START)).status_code == 403
    box.top_up(10)
    assert (await usage(client))["total_remaining"] == box.balance == left


async def test_a_start_shows_a_fresh_balance_and_each_route_has_its_own_shape(stand_in):
    box, client = await stand_in("agenthuman", balance=10, purchased=4, lag=60)
    box.top_up(5)
    started, lagging = (await client.post("/v1/sessions", json=START)).json(), await usage(client)
    assert (started["usage"]["minutes"]["total_remaining"], lagging["total_remaining"]) == (15, 10)
    assert (started["session"]["status"], lagging["active_sessions"][0]["status"]) == ("started", "active")
    end = f"/v1/sessions/{started['session']['session_id']}/end"
    assert (await client.put(end)).status_code == 404
    assert list((await client.post(end)).json()["session"]) == ["session_id", "status", "started_at", "ended_at"]
    box.configure(takes_put=True)
    assert ("message" in (await client.put(end)).json(), box.billed) == (True, 1)


@pytest.mark.parametrize(("settings", "billed"), [({"sweep_seconds": 180}, 5), ({"rounds_up": False}, 1.5)])
async def test_the_final_charge(stand_in, clock, settings, billed):
    box, client = await stand_in("agenthuman", **settings)
    await client.post("/v1/sessions", json=START)
    clock.now += 90
    box.empty_room("lobby")
    clock.now += 600
    assert box.billed == billed


@pytest.mark.parametrize(
    ("avatar", "uploads"),
    [
        ("avat_1", 0),
        pytest.param("PUBLIC/Avatars/" + "a" * 64, 0, id="stock"),
        ("https://images.example/a.png", 1),
        ("data:image/png;base64,AAAA", 1),
        pytest.param("A" * 100, 1, id="base64"),
        pytest.param("A" * 100_000, 1, id="long base64"),
    ],
)
async def test_an_image_as_the_avatar_is_an_upload(stand_in, avatar, uploads):
    box, client = await stand_in("agenthuman")
    started = await client.post("/v1/sessions", json=START | {"avatar": avatar, "metadata": {"team": "a"}})
    assert started.json()["session"]["metadata"] == {"team": "a"}
    assert (await usage(client))["avatars"]["used"] == box.state()["avatars_uploaded"] == uploads
    box.empty_room("lobby")
    box.configure(plan="free")
    assert (await client.post("/v1/sessions", json=START | {"avatar": avatar})).status_code == (403 if uploads else 200)


async def test_uploads_use_up_the_months_allowance(stand_in, clock):
    _, client = await stand_in("agenthuman", avatar_limit=1)
    path, face = "/v1/avatars/upload-face", {"file": ("a.png", b"png")}
    assert (await client.post(path, files=face)).json()["avatar_id"] == "avat_1"
    assert (await client.post(path, files=face)).status_code == 403
    clock.now += 20 * 86_400
    assert (await client.post(path, files=face)).status_code == 200


async def test_a_preview_link_opens_one_billed_session_within_five_minutes(stand_in, clock):
    box, client = await stand_in("agenthuman")
    first, second = [(await client.post("/v1/avatars/preview")).json()["url"] for _ in range(2)]
    opened = [await client.post("/_sandbox/open-preview", json={"url": first}) for _ in range(2)]
    clock.now += 300
    with pytest.raises(ValueError, match="expired"):
        box.open_preview(second)
    assert ([reply.status_code for reply in opened], box.billed) == ([200, 400], 5)


async def test_an_error_is_a_string_or_an_object(stand_in):
    box, client = await stand_in("agenthuman", balance=0, out_of_minutes_status=429)
    assert list((await client.get("/v1/usage", headers={"x-api-key": "bad"})).json()) == ["error"]
    assert list((await client.post("/v1/avatars/upload-face")).json()["error"]) == ["message", "suggestion"]
    refused = await client.post("/v1/sessions", json=START)
    assert (refused.status_code, refused.json()["error"]["code"]) == (429, "INSUFFICIENT_MINUTES")
    box.fail(status=429)
    assert isinstance((await client.get("/v1/usage")).json()["error"], str)
