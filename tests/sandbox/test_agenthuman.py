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
    assert [(session.live, session.credits) for session in box.sessions] == [(False, 1), (False, 180)]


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
