import asyncio

import httpx
import pytest

from tests.providers.support import KEY, cost, figures, policy, post, remaining, spent
from tests.support.rig import SECRET, reason

pytestmark = pytest.mark.anyio

SESSIONS = "/v1/sessions"


async def opened(rig, limit=1000, **settings):
    box = await rig.sandbox("agenthuman", **settings)
    return box, await rig.gateway(policy("agenthuman", limit=limit))


async def ask(gateway, method, path, key=KEY, **body):
    return await gateway.client.request(method, path, json=body or None, headers={"x-api-key": key})


async def start(gateway, room="room"):
    return await ask(gateway, "POST", SESSIONS, avatar="a", room={"platform": "livekit", "url": room})


async def start_elsewhere(rig):
    async with httpx.AsyncClient(verify=False) as client:
        await client.post(rig.urls["agenthuman"] + SESSIONS, json={}, headers={"x-api-key": SECRET})


def path_of(started):
    return f"{SESSIONS}/{started.json()['session']['session_id']}"


def busiest_minute(box):
    times = [call.at for call in box.calls]
    return max(sum(first <= at < first + 60 for at in times) for first in times)


async def test_running_sessions_come_off_the_remaining_minutes(rig):
    await rig.sandbox("agenthuman", balance=10)
    await start_elsewhere(rig)
    rig.clock.time += 130
    gateway = await rig.gateway(policy("agenthuman"))
    assert remaining(await start(gateway)) == 7


async def test_overlapping_starts_stop_at_the_minutes_left(rig):
    box, gateway = await opened(rig, balance=3)
    replies = await asyncio.gather(*(start(gateway) for _ in range(10)))
    refused = [reply for reply in replies if reason(reply) == (402, "account_balance")]
    assert (len(refused), box.count("POST", SESSIONS)) == (7, 3)
    assert (refused[0].json()["success"], refused[0].json()["error"]["code"]) == (False, "INSUFFICIENT_MINUTES")


async def test_starts_stop_at_the_free_slots_and_an_end_frees_one(rig):
    box, gateway = await opened(rig, concurrency=3)
    await start_elsewhere(rig)
    replies = sorted(await asyncio.gather(*(start(gateway) for _ in range(6))), key=reason)
    assert list(map(reason, replies)) == 2 * [(200, None)] + 4 * [(403, "max_sessions")]
    await ask(gateway, "POST", f"{path_of(replies[0])}/end")
    assert cost(await start(gateway)) == 1
    assert box.count("POST", SESSIONS) == 4


@pytest.mark.parametrize(
    ("method", "seconds", "minutes"), [("POST", 1, 1), ("POST", 60, 1), ("POST", 60.4, 2), ("PUT", 130, 3)]
)
async def test_a_session_costs_whole_minutes(rig, method, seconds, minutes):
    box, gateway = await opened(rig, takes_put=True)
    path = path_of(await start(gateway))
    assert await figures(gateway) == (0, 1)
    await rig.clock.jump_to(rig.clock.now() + seconds)
    for _ in range(2):
        assert (await ask(gateway, method, f"{path}/end")).status_code == 200
        assert await spent(gateway) == box.billed == minutes


async def test_a_session_that_ends_with_no_call_is_settled_at_its_duration(rig):
    box, gateway = await opened(rig)
    await start(gateway)
    await rig.clock.advance(55)
    box.empty_room("room")
    await rig.clock.jump_to(rig.clock.now() + 20)
    assert await spent(gateway) == box.billed == 1


async def pass_time(rig, seconds):
    for _ in range(seconds // 5):
        await rig.clock.jump_to(rig.clock.now() + 5)


@pytest.mark.parametrize(("limit", "balance"), [(3, 1000), (1000, 3)])
async def test_a_session_left_alone_is_ended_in_its_last_minute(rig, limit, balance):
    box, gateway = await opened(rig, limit, balance=balance)
    await start(gateway)
    await pass_time(rig, 160)
    assert box.sessions[0].live
    await pass_time(rig, 20)
    assert not box.sessions[0].live
    assert await spent(gateway) == box.billed == 3


async def test_a_minute_that_has_just_begun_is_not_counted_twice(rig):
    await rig.sandbox("agenthuman", balance=3)
    gateway = await rig.gateway(policy("agenthuman"))
    await start(gateway)
    await rig.clock.settle()
    await rig.clock.jump_to(rig.clock.now() + 50)
    await rig.clock.jump_to(rig.clock.now() + 11)  # AgentHuman shows the second minute; the watcher has not looked yet
    assert remaining(await start(gateway)) == 1


async def test_a_total_that_already_nets_running_sessions_is_never_overspent(rig):
    box, gateway = await opened(rig, balance=4, nets_running=True)
    await start(gateway)
    await pass_time(rig, 240)
    assert not box.sessions[0].live
    assert 2 <= await spent(gateway) == box.billed <= 4


async def test_another_team_cannot_read_or_end_a_session(rig):
    box = await rig.sandbox("agenthuman")
    gateway = await rig.gateway(policy("agenthuman") + "      sales: {keys: [key-of-the-sales-team]}")
    path = path_of(await start(gateway))
    for method, route in (("GET", path), ("POST", f"{path}/end"), ("PUT", f"{path}/end")):
        assert reason(await ask(gateway, method, route, "key-of-the-sales-team")) == (403, "denied")
    assert (await ask(gateway, "GET", path)).json()["session"]["status"] == "started"
    assert box.sessions[0].live


@pytest.mark.parametrize("ending", ["budget", "account", "rooms"])
async def test_twenty_sessions_fit_in_sixty_requests_a_minute(rig, ending):
    box, gateway = await opened(rig, 40 if ending == "budget" else 1000, balance=40 if ending == "account" else 1000)
    for _ in range(20):
        assert cost(await start(gateway)) == 1
    await pass_time(rig, 70)
    assert sum(session.live for session in box.sessions) == 20
    if ending == "rooms":
        box.empty_room("room")
    await pass_time(rig, 120)
    assert not any(session.live for session in box.sessions)
    assert await spent(gateway) == box.billed == 40
    assert busiest_minute(box) <= 50  # which leaves the callers some


@pytest.mark.parametrize("nets_running", [False, True])
async def test_a_session_may_use_the_whole_balance_and_no_more(rig, nets_running):
    box, gateway = await opened(rig, balance=6, nets_running=nets_running)
    await start(gateway)
    await rig.clock.advance(400)
    assert (box.sessions[0].live, box.billed, await spent(gateway)) == (False, 6, 6)


@pytest.mark.parametrize("avatar", ["https://a.invalid/a", "data:image/png;base64,AA", "iVBO" * 30_000], ids=len)
async def test_an_image_as_the_avatar_is_an_upload(rig, avatar):
    await rig.sandbox("agenthuman")
    gateway = await rig.gateway(policy("agenthuman"))
    body = {"avatar": avatar, "room": {"platform": "livekit", "url": "wss://a.invalid/room", "token": "t"}}
    assert reason(await post(gateway, "/v1/sessions", **body)) == (403, "denied")
    await rig.edit(gateway, policy("agenthuman", "operations: {avatar.upload: {cost: 3}}"))
    assert (await post(gateway, "/v1/sessions", **body)).status_code == 200
    assert await figures(gateway) == (3, 1)


@pytest.mark.parametrize("status", [403, 429, 500])
async def test_running_out_of_minutes_is_free_and_final_under_any_status(rig, status):
    box, gateway = await opened(rig, balance=5, out_of_minutes_status=status)
    await ask(gateway, "POST", f"{path_of(await start(gateway))}/end")
    box.configure(balance=0)
    reply = await start(gateway)
    assert (reason(reply), reply.headers["x-should-retry"]) == ((status, None), "false")
    assert (box.count("POST", "/v1/sessions"), await spent(gateway)) == (2, 1)


async def test_our_own_sessions_minutes_do_not_hide_anothers(rig):
    _, gateway = await opened(rig, balance=10)
    await start(gateway)
    await rig.clock.advance(125)
    await start_elsewhere(rig)
    await rig.clock.advance(16)
    assert remaining(await start(gateway)) == 10 - 4 - 1  # Ours has three minutes begun and a fourth funded.
