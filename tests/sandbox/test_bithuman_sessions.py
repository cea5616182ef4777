import json

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosedError, InvalidStatus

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
    mint = {"agent_code": "A1", "scope": "livekit-cloud", "room_name": "room", "livekit_url": "wss://lk"}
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
    await client.post(f"/v2/u-1/runtime-sessions/{row['id']}/terminate", json={})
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


@pytest.mark.parametrize(
    ("balance", "code", "billed"),
    [(1000, "SESSION_DURATION_LIMIT", 600), (25, "INSUFFICIENT_BALANCE", 25), (1000, "FORBIDDEN", 0)],
)
async def test_the_websocket_echoes_until_the_relay_stops_it(stand_in, listening, clock, balance, code, billed):
    box, _ = await stand_in(balance=balance)
    async with listening(box) as address:
        url, options = f"ws://{address}/v1/realtime", {"additional_headers": {"api-secret": "s"}, "proxy": None}
        async with connect(url, **options) as socket:
            for frame in ("text", b"\x00\xff"):
                await socket.send(frame)
                assert await socket.recv() == frame
            if code == "FORBIDDEN":
                box.stop_session(box.sessions[0].id)
            clock.now += 5000
            assert json.loads(await socket.recv())["error"]["code"] == code
            with pytest.raises(ConnectionClosedError):
                await socket.recv()
            assert (socket.close_code, socket.close_reason) == (1008, code)
        box.configure(balance=0)
        with pytest.raises(InvalidStatus, match="402"):
            await connect(url, **options)
    assert box.billed == billed


async def terminate(client, row):
    return (await client.post(f"/v2/u-1/runtime-sessions/{row['id']}/terminate", json={})).json()["data"]


async def embed_token(client, **fields):
    minted = await client.post("/v1/embed-tokens/request", json={"agent_id": "A1", "fingerprint": "f"} | fields)
    return minted.json()["data"]


@pytest.mark.parametrize(("bills_idle", "billed"), [(True, 8), (False, 4)])
async def test_an_idle_session_leaves_the_live_window_and_comes_back(stand_in, clock, bills_idle, billed):
    box, client = await stand_in(bills_idle=bills_idle)
    await client.post(REQUEST, json=CLOUD)
    assert await listed(client, "recent") == []
    await client.post("/_sandbox/set-idle", json={"id": "room"})
    clock.now += 60
    assert (await listed(client, "live"), (await listed(client, "recent"))[0]["status"]) == ([], "idle")
    box.set_idle("room", idle=False)
    clock.now += 60
    assert (await listed(client, "live"))[0]["credits"] == box.billed == billed


@pytest.mark.parametrize(("camera_row", "rows"), [("same", [(100, 12.5)]), ("new", [(30, 30), (70, 10)])])
async def test_the_camera_changes_the_rate_in_mid_session(stand_in, clock, camera_row, rows):
    box, client = await stand_in(camera_row=camera_row, lag=120)
    session = box.start_shared("A1")
    clock.now += 420
    box.set_camera(session.id)
    clock.now += 60
    shown = await listed(client, "all")
    assert [(row["credits"], row["burn_rate_cr_per_min"]) for row in shown] == rows
    assert (shown[0]["billing_type"], box.billed) == ("usage_agent_video_chat_on_imaginex", 100)
    assert (await client.get("/v2/credit-summaries")).json()["data"]["balance"] == 940


async def test_an_embed_that_renders_in_the_browser_bills_the_self_hosted_rate(stand_in, clock):
    box, client = await stand_in()
    box.start_embed((await embed_token(client, model="essence-1"))["token"], rendering_mode="avatar")
    clock.now += 180
    [row] = await listed(client, "live&kind=self_hosted")
    assert (row["billing_type"], row["credits"]) == ("usage_essence_model_self_hosted", 3)
    assert await listed(client, "all&kind=conversations") == []


@pytest.mark.parametrize(("shown_as", "fields"), [("hidden", []), ("room_name", ["room_name"]), ("id", ["id"])])
async def test_where_an_embeds_sid_shows(stand_in, shown_as, fields):
    box, client = await stand_in(embed_sid=shown_as)
    minted = await embed_token(client)
    box.start_embed(minted["token"])
    [row] = await listed(client, "all")
    assert [name for name, value in row.items() if value == minted["sid"]] == fields


async def test_the_list_is_capped_and_has_no_paging_but_its_totals_are_whole(stand_in, clock):
    box, client = await stand_in(enterprise=True)
    for _ in range(201):
        box.start_shared("A1")
    clock.now += 7200
    data = (await client.get("/v2/u-1/runtime-sessions")).json()["data"]
    assert (len(data["sessions"]), data["active_count"], data["live_burn_rate_cr_per_min"]) == (50, 201, 2010)
    assert data["credits_this_hour"] == 201 * 600
    assert await listed(client, "all&offset=50") == data["sessions"]
    assert len(await listed(client, "all&limit=999")) == 200


async def test_terminate_needs_a_json_object_and_a_rows_id(stand_in):
    box, client = await stand_in()
    session = box.start_shared("A1")
    path = f"/v2/u-1/runtime-sessions/{session.list_id}/terminate"
    assert [(await client.post(path, content=body)).status_code for body in (None, "{}")] == [400, 400]
    assert (await client.post(f"/v2/u-1/runtime-sessions/{session.id}/terminate", json={})).status_code == 404
    assert (await client.post(f"/v1/runtime-sessions/{session.id}/end")).status_code == 404
    assert session.live


async def test_terminate_has_a_different_effect_on_each_kind(stand_in, clock):
    box, client = await stand_in()
    box.start_shared("A1")
    await client.post(REQUEST, json=CLOUD | {"model": "essence"})
    box.start_self_hosted()
    assert [await terminate(client, row) for row in reversed(await listed(client, "live"))] == [
        {"closed": True, "ended": True, "self_hosted": False},
        {"closed": True, "ended": False, "self_hosted": False},
        {"closed": True, "ended": False, "self_hosted": True},
    ]
    clock.now += 120
    assert {row["status"] for row in await listed(client, "all")} == {"ended"}
    assert [(each.credits, each.in_room) for each in box.sessions] == [(0, False), (0, True), (4, True)]


@pytest.mark.parametrize(("bills", "billed"), [(True, 4), (False, 2)])
async def test_a_terminated_runtime_can_still_renew(stand_in, bills, billed):
    box, client = await stand_in(bills_terminated=bills)
    await client.post(REQUEST, json={})
    await terminate(client, (await listed(client, "live"))[0])
    assert ((await client.post(REQUEST, json={})).status_code, box.billed) == (200, billed)


@pytest.mark.parametrize(
    ("billing_type", "rate"),
    [
        ("self-hosted-essence-model", 1),
        ("self-hosted-essence-2-model", 2),
        ("self-hosted-expression-2-model", 2),
        ("self-hosted-expression-model", 0),
        ("agent-voice-chat", 10),
        ("agent-video-chat", 30),
    ],
)
@pytest.mark.parametrize("mode", [{}, {"mode": "local"}])
async def test_the_billing_type_sets_a_renewals_price(stand_in, billing_type, rate, mode):
    box, client = await stand_in(balance=1)
    await client.post(REQUEST, json={"billing_type": billing_type} | mode)
    assert box.billed == rate


async def test_only_cloud_sessions_count_towards_the_plans_limit(stand_in, clock):
    box, client = await stand_in(plan="creator", release_seconds=120)
    box.start_self_hosted()
    assert [(await client.post(REQUEST, json=CLOUD)).status_code for _ in range(4)] == [200, 200, 200, 403]
    assert (await client.post(REQUEST, json={})).status_code == 200
    box.empty_room("room")
    assert (await client.post(REQUEST, json=CLOUD)).json()["error"]["code"] == "CONCURRENCY_LIMIT_REACHED"
    clock.now += 120
    assert (await client.post(REQUEST, json=CLOUD)).status_code == 200


async def test_a_cloud_start_can_launch_another_model_and_take_a_while(stand_in, clock):
    box, client = await stand_in(launched_model="expression-2", starting_seconds=90)
    started = (await client.post(REQUEST, json=CLOUD | {"model": "essence-1"})).json()
    clock.now += 60
    status = (await client.get(f"/v1/runtime-sessions/{started['session_id']}")).json()["status"]
    assert (started["model"], status, box.billed) == ("expression-2", "starting", 4)
