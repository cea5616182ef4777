import asyncio
import json

import pytest
import websockets

from gateway.admin import actions, overview
from tests.support.rig import SECRET, reason, until
from tests.support.teams import START_SESSION, daily, policy, start_cloud, start_directly

pytestmark = pytest.mark.anyio

MODEL = "self-hosted-essence-2-model"  # 2 a minute


@pytest.fixture
async def box(rig):
    return await rig.sandbox(balance=10**6, secrets=[SECRET])


async def renew(gateway, machine="laptop"):
    return await gateway.post(START_SESSION, "key-a", billing_type=MODEL, fingerprint=machine, agent_code="A1")


async def beat(gateway, seq, seconds):
    return await gateway.post("/v1/meter/beats", "key-a", session_id="s", seq=seq, served_s=seconds, billing_type=MODEL)


async def mint(gateway, key="key-a", room="room"):
    scope = {"scope": "livekit-cloud", "livekit_url": "wss://livekit.invalid"}
    return await gateway.post("/v1/runtime-tokens/mint", key, agent_code="A1", room_name=room, **scope)


async def embed(gateway, key="key-a", agent="A1"):
    return await gateway.post("/v1/embed-tokens/request", key, agent_id=agent, fingerprint="browser")


def connect(gateway, key="key-a"):
    return websockets.connect(
        gateway.url.replace("http", "ws") + "/v1/realtime", additional_headers={"api-secret": key}
    )


async def connect_webrtc(gateway):
    headers = {"api-secret": "key-a", "content-type": "application/sdp"}
    return await gateway.client.post("/v1/realtime/connect", content="v=0\r\n", headers=headers)


async def test_each_renewal_bills_a_minute_until_one_is_refused(rig, box):
    gateway = await rig.gateway(policy(daily(5)))
    for status in (200, 200, 402):
        assert (await renew(gateway)).status_code == status
        await rig.clock.advance(60)
    assert (await gateway.figures("key-a"))[0] == box.billed == 4


async def test_renewals_hold_one_seat_until_they_stop(rig, box):
    gateway = await rig.gateway(policy("max_sessions: 1, max_session_length: 100s"))
    assert [(await renew(gateway, machine)).status_code for machine in ("one", "one", "two")] == [200, 200, 403]
    await rig.clock.advance(100)
    assert reason(await renew(gateway, "one")) == (403, "denied")
    await rig.clock.advance(52)
    assert (await renew(gateway, "two")).status_code == 200


@pytest.mark.parametrize(
    ("shape", "served"), [("increment", [60, 60, 30]), ("increment", [30, 60, 60]), ("total", [30, 90, 150])]
)
async def test_beats_are_always_forwarded_and_recorded_and_the_next_start_is_refused(rig, box, shape, served):
    box.configure(beats=shape)
    gateway = await rig.gateway(policy(daily(3)))
    assert (await gateway.post("/v1/auth/validate", "key-a", billing_type=MODEL)).status_code == 200
    for seq, seconds in enumerate(served):
        await rig.clock.advance(60)
        for _ in range(2):  # a client resends a beat that it is unsure of
            assert (await beat(gateway, seq, seconds)).status_code == 200
    assert (await gateway.figures("key-a"))[0] == box.billed == 5
    assert reason(await gateway.post("/v1/auth/validate", "key-a", billing_type=MODEL)) == (402, "team_budget")


@pytest.mark.parametrize("seconds", [-600, "NaN", 1e300, None])
async def test_a_nonsense_beat_gives_nothing_back(rig, box, seconds):
    gateway = await rig.gateway(policy(daily(10)))
    await beat(gateway, 1, 60)
    await beat(gateway, 2, seconds)
    assert (await gateway.figures("key-a"))[2] <= 8


@pytest.mark.parametrize("ask", [mint, embed])
async def test_a_mint_is_gated_but_costs_nothing(rig, box, ask):
    gateway = await rig.gateway(policy(daily(7), other=daily(10)))
    assert reason(await ask(gateway)) == (402, "team_budget")
    assert (await ask(gateway, "key-b")).status_code == 200
    assert await gateway.figures("key-b") == (0, 0, 10)


@pytest.mark.parametrize("through_gateway", [True, False])
async def test_a_scoped_tokens_session_counts_once_against_the_team_that_minted_it(rig, box, through_gateway):
    gateway = await rig.gateway(policy(daily(10)))
    token = (await mint(gateway)).json()["scoped_token"]
    if through_gateway:
        assert (await start_cloud(gateway, token)).status_code == 200
    else:
        await start_directly(rig, gateway, token)
    await rig.clock.advance(200)
    assert [(session.live, session.credits) for session in box.sessions] == [(False, 9)]
    assert await gateway.figures("key-a") == (9, 0, 1)


async def test_a_scoped_token_opens_no_other_door(rig, box):
    gateway = await rig.gateway(policy())
    token = (await mint(gateway)).json()["scoped_token"]
    assert reason(await gateway.generate(token)) == reason(await mint(gateway, token)) == (401, "bad_key")
    assert reason(await gateway.get("/v2/credit-summaries", token)) == (401, "bad_key")
    assert reason(await gateway.get("/v1/runtime-sessions/other", token)) == (403, "denied")
    await rig.clock.jump_to(rig.clock.now() + 3601)
    assert reason(await start_cloud(gateway, token)) == (401, "bad_key")


async def test_an_earlier_start_in_the_room_does_not_hide_a_later_one(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    token = (await mint(gateway)).json()["scoped_token"]
    session = (await start_cloud(gateway)).json()["session_id"]
    await gateway.post(f"/v1/runtime-sessions/{session}/end", "key-a")
    await rig.clock.advance(2)
    await start_directly(rig, gateway, token)
    await rig.clock.advance(45)
    box.empty_room("room")
    await rig.clock.advance(16)
    assert (await gateway.figures("key-a"))[0] == box.billed == 3


@pytest.mark.parametrize("minted_here", [True, False])
async def test_a_token_works_for_callers_who_bring_their_own_secret(rig, box, minted_here):
    gateway = await rig.gateway(f"providers: {{bithuman: {{base_url: $bithuman, {daily(10)}}}}}")
    if not minted_here:
        gateway.client.base_url = rig.urls["bithuman"]
    token = (await mint(gateway, SECRET)).json()["scoped_token"]
    gateway.client.base_url = gateway.url
    assert (await start_cloud(gateway, token)).status_code == 200
    assert await gateway.figures() == (0, 4, 6)


@pytest.mark.parametrize(("camera", "seconds", "cost"), [(False, 60, 10), (True, 60, 30), (True, 4, 2)])
async def test_an_embed_session_is_attributed_from_the_list(rig, box, camera, seconds, cost):
    gateway = await rig.gateway(policy(daily(100)))
    box.start_embed((await embed(gateway)).json()["data"]["token"], camera=camera)
    await rig.clock.advance(seconds)
    box.empty_room(box.sessions[0].room)
    await rig.clock.advance(31)
    assert await gateway.figures("key-a") == (cost, 0, 100 - cost)


async def test_an_embed_session_is_ended_when_its_team_runs_out(rig, box):
    gateway = await rig.gateway(policy(daily(40)))
    box.start_embed((await embed(gateway)).json()["data"]["token"], camera=True)
    await rig.clock.advance(100)
    assert not box.sessions[0].live
    assert (await gateway.figures("key-a"))[0] == box.billed <= 40


async def test_sessions_that_a_token_starts_beyond_max_sessions_are_ended(rig, box):
    gateway = await rig.gateway(policy("max_sessions: 2"))
    token = (await embed(gateway)).json()["data"]["token"]
    for _ in range(4):
        box.start_embed(token)
    await rig.clock.advance(17)
    assert sum(session.live for session in box.sessions) == 2


async def test_what_cannot_be_attributed_is_shown_as_such(rig, box):
    gateway = await rig.gateway(policy(daily(100), daily(1000), other=daily(100)))
    await embed(gateway, "key-b")
    box.start_embed((await embed(gateway)).json()["data"]["token"])
    await start_directly(rig, gateway, SECRET, "outside")
    await rig.clock.advance(30)
    assert [(session["team"], session["state"]) for session in rig.look(overview.sessions)] == [
        (None, "live"),
        (None, "unattributed"),
    ]
    box.empty_room(box.sessions[0].room)
    await rig.clock.advance(16)
    assert [[budget["spent"] for budget in await gateway.budgets(key)] for key in ("key-a", "key-b")] == [[0, 5]] * 2


async def test_a_socket_is_closed_with_a_reason_before_its_budget_ends(rig, box):
    gateway = await rig.gateway(policy(daily(25)))
    async with connect(gateway) as socket:
        await rig.clock.advance(148)
        await socket.send("still here")
        assert await socket.recv() == "still here"
        await rig.clock.advance(1.5)
        event = json.loads(await asyncio.wait_for(socket.recv(), 10))
        await asyncio.wait_for(socket.wait_closed(), 10)
    assert (event["type"], event["error"]["type"], event["error"]["code"]) == (
        "error",
        "bithuman_relay",
        socket.close_reason,
    )
    assert "team_budget" in event["error"]["message"]
    assert (socket.close_code, socket.close_reason) == (1008, "INSUFFICIENT_BALANCE")
    await until(lambda: not box.sessions[0].live and not rig.look(overview.sessions))
    spent, held, _ = await gateway.figures("key-a")
    assert (box.billed, held) == (24, 0)
    assert 24.8 < spent <= 25


async def test_a_socket_is_metered_by_the_second(rig, box):
    gateway = await rig.gateway(policy(daily(25)))
    async with connect(gateway):
        await rig.clock.advance(18)
    await until(lambda: not rig.look(overview.sessions))
    assert await gateway.figures("key-a") == (3, 0, 22)


async def test_a_socket_closes_when_its_team_is_paused(rig, box):
    gateway = await rig.gateway(policy())
    async with connect(gateway) as socket:
        await gateway.run(actions.set_paused, "test", "a", True)
        await rig.clock.advance(1)
        await asyncio.wait_for(socket.wait_closed(), 10)
    assert socket.close_reason == "FORBIDDEN"


async def test_a_webrtc_call_is_metered_until_its_own_team_hangs_up(rig, box):
    gateway = await rig.gateway(policy(daily(15)))
    hang_up = {"action": "hangup", "call": (await connect_webrtc(gateway)).headers["x-bithuman-call"]}
    await rig.clock.advance(36)
    assert reason(await gateway.post("/v1/realtime/connect", "key-b", **hang_up)) == (403, "denied")
    assert (await gateway.post("/v1/realtime/connect", "key-a", **hang_up)).status_code == 200
    assert await gateway.figures("key-a") == (6, 0, 9)


async def test_a_webrtc_call_is_hung_up_when_the_money_ends(rig, box):
    gateway = await rig.gateway(policy(daily(15)))
    await connect_webrtc(gateway)
    await rig.clock.advance(100)
    assert not box.sessions[0].live
    assert box.billed <= (await gateway.figures("key-a"))[0] <= 15
