import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosedOK, InvalidStatus

pytestmark = pytest.mark.anyio
REQUEST = "/v1/runtime-tokens/request"
CLOUD = {"mode": "gpu", "agent_id": "A1", "livekit_url": "wss://lk", "livekit_token": "t", "room_name": "room"}


async def listed(client, window):
    return (await client.get(f"/v2/u-1/runtime-sessions?window={window}")).json()["data"]["sessions"]


async def test_a_cloud_avatar_is_billed_by_the_second_at_its_starting_rate(stand_in, clock):
    box, client = await stand_in(prices={"cloud": 600}, lag=2)
    started = (await client.post(REQUEST, json=CLOUD)).json()
    box.configure(prices={})
    clock.now += 3.5
    assert (started["model"], box.billed) == ("essence-2", 30)
    for _ in range(2):
        ended = (await client.post(f"/v1/runtime-sessions/{started['session_id']}/end")).json()
        assert (ended["status"], ended["billed_seconds"], ended["credits"]) == ("ended", 3, 30)
    for balance in (990, 980, 970, 970):
        assert (await client.get("/v2/credit-summaries")).json()["data"]["balance"] == balance
        clock.now += 1


async def test_the_remainder_is_carried_to_the_next_session(stand_in, clock):
    box, client = await stand_in()
    for _ in range(3):
        await client.post(REQUEST, json=CLOUD)
        clock.now += 20
        box.empty_room("room")
    assert [(session.live, session.credits) for session in box.sessions] == [(False, 1), (False, 1), (False, 2)]


async def test_a_cloud_start_takes_json_only(stand_in):
    _, client = await stand_in()
    assert (await client.post(REQUEST, data=CLOUD)).status_code == 400


async def test_a_scoped_token_starts_an_avatar_in_its_room_for_an_hour(stand_in, clock):
    _, client = await stand_in(secrets=["secret"])
    mint = {"agent_code": "A1", "scope": "livekit-cloud", "room_name": "room"}
    client.headers["api-secret"] = (await client.post("/v1/runtime-tokens/mint", json=mint)).json()["scoped_token"]
    assert (await client.get("/v2/credit-summaries")).status_code == 403
    assert (await client.post(REQUEST, json=CLOUD | {"room_name": "other"})).status_code == 403
    assert (await client.post(REQUEST, json=CLOUD)).status_code == 200
    clock.now += 3600
    assert (await client.post(REQUEST, json=CLOUD)).status_code == 401


async def test_an_embed_shows_only_in_the_list_and_can_be_terminated(stand_in, clock):
    box, client = await stand_in()
    minted = await client.post("/v1/embed-tokens/request", json={"agent_id": "A1", "fingerprint": "f"})
    session = box.start_embed(minted.json()["data"]["token"], camera=True)
    clock.now += 60
    [row] = await listed(client, "live")
    assert (row["agent_code"], row["credits"], row["id"] == session.id) == ("A1", 30, False)
    await client.post(f"/v2/u-1/runtime-sessions/{row['id']}/terminate")
    assert (await listed(client, "live"), len(await listed(client, "recent")), session.live) == ([], 1, False)


async def test_each_renewal_bills_a_minute_until_the_money_is_gone(stand_in, clock):
    box, client = await stand_in(balance=2)
    renewal = {"billing_type": "self-hosted-essence-model"}
    assert [(await client.post(REQUEST, json=renewal)).status_code for _ in range(3)] == [200, 200, 402]
    clock.now += 120
    assert [(session.live, session.credits) for session in box.sessions] == [(False, 2)]


@pytest.mark.parametrize(("beats", "billed"), [("increment", 6), ("total", 4)])
async def test_beats_are_billed_once_whatever_the_balance(stand_in, beats, billed):
    box, client = await stand_in(balance=0, beats=beats)
    for seq in (1, 2, 2):
        await client.post("/v1/meter/beats", json={"session_id": "s", "seq": seq, "served_s": 60 * seq})
    assert box.billed == billed


async def test_webrtc_is_billed_until_the_hang_up(stand_in, clock):
    box, client = await stand_in()
    answer = await client.post("/v1/realtime/connect", content="v=0", headers={"content-type": "application/sdp"})
    clock.now += 30
    await client.post("/v1/realtime/connect", json={"action": "hangup", "call": answer.headers["x-bithuman-call"]})
    clock.now += 30
    assert (answer.status_code, box.billed) == (201, 5)


async def test_the_websocket_echoes_for_an_hour_and_needs_a_balance(stand_in, listening, clock):
    box, _ = await stand_in(balance=600)
    async with listening(box) as address:
        url, options = f"ws://{address}/v1/realtime", {"additional_headers": {"api-secret": "s"}, "proxy": None}
        async with connect(url, **options) as socket:
            for frame in ("text", b"\x00\xff"):
                await socket.send(frame)
                assert await socket.recv() == frame
            clock.now += 5000
            with pytest.raises(ConnectionClosedOK):
                await socket.recv()
        with pytest.raises(InvalidStatus, match="402"):
            await connect(url, **options)
    assert box.billed == 600
