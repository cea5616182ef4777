"""What bitHuman bills in ways that a request's route does not show."""

import io
from datetime import date

import pytest
import respx

from gateway.admin import explaining, overview, reports
from gateway.policy.loading import SHIPPED
from tests.support.rig import SECRET, reason
from tests.support.teams import START_SESSION, daily, policy, start_cloud, start_directly

pytestmark = pytest.mark.anyio

EMBED, MINT = "/v1/embed-tokens/request", "/v1/runtime-tokens/mint"
JSON = {"api-secret": "key-a", "content-type": "application/json"}


@pytest.fixture
async def box(rig):
    return await rig.sandbox(balance=10**6, secrets=[SECRET])


async def embedded(box, gateway, **options):
    token = (await gateway.post(EMBED, "key-a", agent_id="A1", fingerprint="browser")).json()["data"]["token"]
    box.start_embed(token, **options)
    return box.sessions[-1]


async def spent(gateway):
    amount, held, _ = await gateway.figures("key-a")
    assert held == 0
    return amount


@pytest.mark.parametrize(("live_for", "idle_for"), [(0, 100), (20, 100), (20, 1000)])
async def test_an_idle_session_is_metered_and_ended_in_time(rig, box, live_for, idle_for):
    gateway = await rig.gateway(policy(daily(80)))
    session = await embedded(box, gateway)
    await rig.clock.advance(live_for)
    box.set_idle(session.id)
    await rig.clock.advance(min(idle_for, 520))
    if session.live:
        box.set_idle(session.id, False)
        await rig.clock.advance(420)
    assert not session.live
    assert 70 < await spent(gateway) == box.billed <= 80


@pytest.mark.parametrize("camera_row", ["same", "new"])
async def test_funding_and_charge_follow_a_rate_that_rises(rig, box, camera_row):
    box.configure(camera_row=camera_row)
    gateway = await rig.gateway(policy(daily(120)))
    session = await embedded(box, gateway)
    await rig.clock.advance(62)
    box.set_camera(session.id)
    await rig.clock.advance(300)
    assert not any(session.live for session in box.sessions)
    assert 100 < await spent(gateway) == box.billed <= 120


async def test_a_rate_that_falls_again_leaves_the_session_its_time(rig, box):
    gateway = await rig.gateway(policy(daily(80)))
    session = await embedded(box, gateway, camera=True)
    await rig.clock.advance(61)
    box.set_camera(session.id, on=False)
    await rig.clock.advance(200)
    assert session.live
    box.empty_room(session.room)
    await rig.clock.advance(16)
    assert await spent(gateway) == box.billed


async def test_credits_that_outrun_the_known_rate_are_charged_and_funded(rig, box):
    gateway = await rig.gateway(policy(daily(120)))
    box.configure(prices={"voice": 40})  # after the gateway has read the prices
    session = await embedded(box, gateway)
    await rig.clock.advance(200)
    assert not session.live
    assert await spent(gateway) == box.billed <= 120


async def test_a_session_that_both_lists_lose_is_ended_before_it_is_settled(rig, box):
    gateway = await rig.gateway(policy(daily(1000)))
    session = await embedded(box, gateway)
    await rig.clock.advance(16)
    with respx.mock as mock:
        mock.get(path="/v2/u-1/runtime-sessions").respond(json={"data": {"sessions": []}})
        mock.route(host="127.0.0.1").pass_through()
        await rig.clock.advance(15)
        assert session.live
        await rig.clock.advance(15)
    assert not session.live
    assert await spent(gateway) >= box.billed


async def test_an_embed_that_renders_in_the_browser_is_its_teams_too(rig, box):
    gateway = await rig.gateway(policy(daily(10)))
    session = await embedded(box, gateway, rendering_mode="avatar")
    await rig.clock.advance(300)
    assert not session.live
    assert await spent(gateway) == box.billed == 9


async def test_a_self_hosted_session_that_outlives_its_row_is_charged_for_as_long_as_it_is_billed(rig, box):
    gateway = await rig.gateway(policy(f"{daily(100)}, max_session_length: 1m"))
    await gateway.post(EMBED, "key-a", agent_id="A1", fingerprint="browser")
    box.start_self_hosted(agent_code="A1")
    await rig.clock.advance(300)
    [session] = box.sessions
    assert (session.status, session.live) == ("ended", True)
    box.stop_session(session.id)
    await rig.clock.advance(100)
    assert await spent(gateway) == box.billed == 10


async def test_a_self_hosted_session_is_not_charged_again_from_its_row(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    await gateway.post(EMBED, "key-a", agent_id="A1", fingerprint="browser")
    await gateway.post(START_SESSION, "key-a", agent_code="A1", billing_type="self-hosted-essence-2-model")
    box.start_self_hosted(agent_code="elsewhere")
    await rig.clock.advance(16)
    assert await spent(gateway) == 2
    assert [row["state"] for row in rig.look(overview.sessions)] == ["live", "unattributed"]


@pytest.mark.parametrize(
    ("fields", "cost"),
    [
        ({"billing_type": "self-hosted-essence-model"}, 1),
        ({"billing_type": "self-hosted-expression-2-model"}, 2),
        ({"billing_type": "agent-voice-chat"}, 10),
        ({"billing_type": "agent-video-chat"}, 30),
        ({"billing_type": "agent-video-chat", "mode": "local", "model": "essence-1"}, 30),
        ({"billing_type": "agent-video-chat", "product": "essence-1"}, 30),
    ],
)
async def test_a_token_request_costs_the_rate_of_its_billing_type(rig, box, fields, cost):
    gateway = await rig.gateway(policy(daily(100)))
    await gateway.post(START_SESSION, "key-a", **fields)
    assert await spent(gateway) == box.billed == cost


async def test_an_unknown_billing_type_is_held_at_the_highest_rate(rig, box):
    gateway = await rig.gateway(policy(daily(29)))
    assert reason(await gateway.post(START_SESSION, "key-a", billing_type="new-essence-chat")) == (402, "team_budget")


OWNER_FIELDS = [
    (EMBED, "agent_id", '"fingerprint": "f"'),
    (MINT, "room_name", '"agent_code": "A1"'),
    (START_SESSION, "mode", '"agent_id": "A1"'),
    (START_SESSION, "room_name", '"mode": "gpu"'),
    *((START_SESSION, name, '"user_id": "u"') for name in ("fingerprint", "agent_code", "room_name")),
    *(("/v1/meter/beats", name, '"served_s": 60') for name in ("seq", "session_id")),
    ("/v1/realtime/connect", "call", '"action": "hangup"'),
    ("/v1/realtime/connect", "action", '"call": "c"'),
]


async def test_a_field_that_decides_an_owner_has_one_reading(rig, box):
    gateway = await rig.gateway(policy())
    for path, name, rest in OWNER_FIELDS:
        one = f'"{name}": "gpu"'
        for query, members, headers in [
            (f"?{name}=x", one, {}),
            (f"?a=1;{name.upper()}=x", one, {}),
            (f"?{name}=x", '"a": 1', {}),
            ("", f'{one}, "{name}": "x"', {}),
            ("", f'{one}, "{name.title()}": "x"', {}),
            ("", f'"{name}": ["gpu"]', {}),
            ("", f'"{name}": 1.0', {}),
            ("", f'"{name}": "{"x" * 70_000}"', {}),
            ("", f"{one},", {}),
            ("", one, {"content-encoding": "br"}),
            ("", f'{one}, "a": "&{name}=x&"', {"content-type": "application/x-www-form-urlencoded"}),
        ]:
            reply = await gateway.client.post(path + query, content=f"{{{rest}, {members}}}", headers=JSON | headers)
            assert reason(reply) == (400, "bad_request"), (path, query, members[:60], headers)
    assert box.count("POST", "*") == 0


@pytest.mark.parametrize("missing", [{}, {"agent_id": " ", "room_name": ""}, {"agent_id": None, "room_name": None}])
async def test_a_mint_names_what_its_session_will_be_known_by(rig, box, missing):
    gateway = await rig.gateway(policy())
    assert {reason(await gateway.post(path, "key-a", **missing)) for path in (EMBED, MINT)} == {(400, "bad_request")}


async def test_json_as_curl_labels_it_still_has_one_reading(rig, box):
    gateway = await rig.gateway(policy())
    headers = JSON | {"content-type": "application/x-www-form-urlencoded"}
    reply = await gateway.client.post(EMBED, content='{"agent_id": "A1", "fingerprint": "f"}', headers=headers)
    assert reason(reply)[1] is None


async def test_an_encoded_slash_does_not_turn_a_mint_into_a_renewal(rig, box):
    gateway = await rig.gateway(policy(daily(10)))
    body = {"agent_code": "A1", "room_name": "room", "scope": "livekit-cloud", "livekit_url": "wss://a.invalid"}
    token = (await gateway.post("/v1/runtime-tokens%2Fmint", "key-a", **body)).json()["scoped_token"]
    await start_directly(rig, gateway, token)
    await rig.clock.advance(200)
    assert await spent(gateway) == box.billed == 9


async def test_a_repeated_seq_is_free_only_for_the_same_beat(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    for seconds in (60, 60, 30):
        await gateway.post("/v1/meter/beats", "key-a", session_id="s", seq=1, served_s=seconds, product="essence-2")
    assert await spent(gateway) == 3


async def test_a_form_with_a_large_photo_starts_a_metered_session(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    form = {"livekit_url": "wss://a.invalid", "livekit_token": "t", "room_name": "room", "model": "expression-2"}
    files = {"avatar_image": io.BytesIO(b"x" * 1_000_000)}
    await gateway.client.post(START_SESSION, data=form, files=files, headers={"api-secret": "key-a"})
    await rig.clock.advance(120)
    assert (await gateway.figures("key-a"))[0] == box.billed == 8


async def test_the_prepaid_pack_is_denied_even_where_unlisted_routes_pass(rig, box):
    gateway = await rig.gateway(policy(provider="unlisted: forward, operations: {rest: {route: /v1/**}}"))
    assert reason(await gateway.post("/v1/licenses/redeem", "key-a")) == (403, "denied")
    assert box.count("POST", "*") == 0


async def test_a_retired_route_says_so_whatever_the_budget(rig, box):
    gateway = await rig.gateway(policy(daily(0)))
    for path in ("/v1/realtime/ephemeral-token", "/v1/tts", "/v1/studio/anything"):
        assert reason(await gateway.post(path, "key-a")) == (410, None)


@pytest.mark.parametrize("revision", ["autumn", "august"])
async def test_adding_a_model_that_the_agent_has_is_free(rig, box, revision):
    box.configure(revision=revision, existing_models=["expression-2"])
    gateway = await rig.gateway(policy(daily(5000)))
    reply = await gateway.post("/v1/agent/A1/models", "key-a", model="expression-2")
    assert (reply.headers["x-creditgate-cost"], await spent(gateway), box.billed) == ("0", 0, 0)


@pytest.mark.parametrize("extras", [["essence-2f", "essence-2-legacy"], ["expression-2"]])
async def test_auto_costs_the_model_that_was_made_whatever_else_is_listed(rig, box, extras):
    box.configure(essence_2_extras=extras)
    gateway = await rig.gateway(policy(daily(5000)))
    reply = await gateway.generate("key-a", model="auto")
    await rig.clock.advance(6)
    await gateway.get(f"/v1/agent/status/{reply.json()['agent_id']}", "key-a")
    await rig.clock.advance(31)
    assert await spent(gateway) == box.billed == 500
    assert "estimated" not in rig.look(explaining.explain, reply.headers["x-creditgate-id"])


async def test_a_session_route_that_changed_nothing_costs_nothing(rig, box):
    gateway = await rig.gateway(policy(daily(100)))
    box.fail(path=START_SESSION, status=500, code="UPSTREAM_ERROR")
    assert (await start_cloud(gateway)).status_code == 500
    assert await spent(gateway) == 0


@pytest.mark.parametrize("settings", [{}, {"revision": "august"}, {"explains_refunds": False}])
async def test_grants_and_top_ups_in_the_history_are_not_spending(rig, box, settings):
    box.configure(**settings)
    gateway = await rig.gateway(policy())
    box.grant_plan_credits(5000)
    box.top_up(700)
    await gateway.generate("key-a")
    await gateway.post("/v1/video/generate", "key-a", model="essence-2", agent_code="A1")
    await rig.clock.advance(35)
    upstream = gateway.services.context.policy.first
    charges = await upstream.abilities.usage.read_usage(
        gateway.services.context.api(upstream, SECRET), 0, rig.clock.now()
    )
    rows = rig.look(reports.reconcile, "bithuman/u-1", charges, date(2026, 12, 21))
    assert [(row["kind"], row["provider"], row["difference"]) for row in rows] == [("agent", 250, 0), ("video", 4, 0)]


async def test_the_plan_policy_has_bithumans_limits_and_no_others(rig, box):
    text = (SHIPPED / "bithuman-plan.yaml").read_text().replace("version: 1\n", "")
    gateway = await rig.gateway(text.replace("  bithuman:\n", "  bithuman:\n    base_url: $bithuman\n"))
    for _ in range(3):
        assert [(await gateway.generate()).status_code for _ in range(11)] == [200] * 10 + [429]
        assert (await gateway.post("/v1/agent/A1/models", model="essence-1")).status_code == 200
        await rig.clock.jump_to(rig.clock.now() + 60)
    assert {(await gateway.post(START_SESSION, fingerprint=str(n))).status_code for n in range(5)} == {200}
    assert [(await start_cloud(gateway, SECRET, f"room-{n}")).status_code for n in range(4)] == [200, 200, 200, 403]
    assert (await gateway.post(START_SESSION, fingerprint="another")).status_code == 200
