import pytest

pytestmark = pytest.mark.anyio
GENERATE = "/v1/agent/generate"
REQUEST = "/v1/runtime-tokens/request"
SECRETS = "/v2/u-1/api-secrets"


async def data(client, path):
    return (await client.get(path)).json()["data"]


def code(reply):
    return reply.json()["error"]["code"]


async def test_usage_rows_are_positive_whichever_way_the_credits_move(stand_in, clock):
    box, client = await stand_in()
    box.render_file(150)
    box.top_up(7)
    await client.post("/_sandbox/grant-plan-credits", json={"amount": 99})
    rows = await data(client, "/v1/usage")
    assert [(row["credits_change"], row["pricing_code_meaning"] is None) for row in rows] == [
        (99, True),
        (7, True),
        (5, False),
    ]
    assert (rows[0]["pricing_code"], box.billed, box.balance) == ("membership_pro", 5, 1101)
    assert await data(client, "/v1/usage?limit=1&offset=1") == rows[1:2]
    assert {"source", "activity_type", "id"} & rows[0].keys() == {"source", "activity_type"}
    box.configure(revision="august")
    clock.now += 5 * 86_400
    [row, *_] = await data(client, "/v1/usage")
    assert {"id", "room_name", "pricing_code_meaning", "activity_type"} & row.keys() == {"id", "room_name"}


async def test_the_parts_of_the_balance_need_not_add_up(stand_in):
    box, client = await stand_in(balance=100, reward_credits=30, shows_user_id=False)
    box.top_up(25)
    summary, me = await data(client, "/v2/credit-summaries"), await data(client, "/v1/me")
    assert (summary["balance"], summary["plan_credits"], summary["topup_credits"]) == (125, 70, 25)
    assert (summary["minutes_estimate"]["expression_1_self_hosted"], "user_id" in summary) == (62, False)
    assert (me["user_id"], me["credit_balance"], me["account_status"]) == ("u-1", 125, "active")


async def test_the_price_schedule_follows_the_revision(stand_in):
    box, client = await stand_in()
    realtime = (await data(client, "/v1/pricing"))["realtime"]
    assert realtime["hosted"]["by_model"]["essence-1"] == {"rate": 2, "pricing_code": "usage_essence_model_cloud"}
    assert list(realtime["self_hosted"]["by_model"]) == ["essence-1", "essence-2", "expression-2"]
    box.configure(revision="august")
    august = await data(client, "/v1/pricing")
    assert (august["talking_video"]["rates"]["essence-2-max"], "realtime" in august) == (8, False)
    box.configure(revision="early")
    assert (await client.get("/v1/pricing")).status_code == 404


@pytest.mark.parametrize(
    "route",
    [
        "POST /v1/tts",
        "POST /v1/audio/speech",
        "GET /v1/voices",
        "GET /v1/studio/x",
        "POST /v1/realtime/ephemeral-token",
    ],
)
async def test_retired_routes(stand_in, route):
    _, client = await stand_in()
    reply = await client.request(*route.split())
    assert (reply.status_code, code(reply)) == (410, "ENDPOINT_RETIRED")


async def test_what_needs_no_secret(stand_in):
    _, client = await stand_in()
    del client.headers["api-secret"]
    assert (await client.post("/v1/validate")).json() == {"valid": False}
    assert (await client.get("/v1/agent/SAMPLE/model/download")).status_code == 302
    assert (await data(client, "/v1/agent/SAMPLE/model/download?redirect=no&model=essence-2f"))["url"]
    assert code(await client.get("/v1/agent/A1/model/download")) == "MISSING_AUTH"


async def test_an_image_has_a_lower_size_limit_than_a_video(stand_in):
    _, client = await stand_in()
    for name, status in (("a.png", 413), ("a.mp4", 200)):
        upload = {"file_name": name, "file_data": "A" * 15_000_000}
        assert (await client.post("/v1/files/upload", json=upload)).status_code == status


async def test_a_pack_is_redeemed_once(stand_in):
    box, client = await stand_in()
    path, body = "/v1/licenses/redeem", {"device": {"fingerprint": "f"}}
    assert code(await client.post(path, json=body | {"model": "essence-1"})) == "NO_ENTITLEMENT"
    assert (await client.post(path, json=body)).json()["pack_id"] == "pack_1"
    assert code(await client.post(path, json=body)) == "ALREADY_REDEEMED"
    assert box.state()["redeemed_packs"] == {"pack_1": "f"}
    box.configure(plan="pro")
    assert code(await client.post(path, json=body)) == "PLAN_REQUIRED"


async def test_a_named_secret_spends_until_it_is_deleted(stand_in, clock):
    box, client = await stand_in(secrets=["secret"])
    team = {"api-secret": (await client.post(SECRETS, json={"alias": "team"})).json()["secret"]}
    assert [(await client.post(SECRETS, json=body)).status_code for body in ({"alias": "team"}, None)] == [409, 400]
    assert team["api-secret"] not in (await client.get(SECRETS)).text
    await client.post(REQUEST, json={}, headers=team)
    assert (await data(client, "/v2/u-1/runtime-sessions"))["sessions"][0]["key_alias"] == "team"
    session = box.start_self_hosted(key_alias="team")
    await client.delete(f"{SECRETS}/team")
    assert code(await client.post(REQUEST, json={}, headers=team)) == "RUNTIME_SUSPENDED"
    assert code(await client.get("/v1/me", headers=team)) == "UNAUTHORIZED"
    clock.now += 600
    assert (session.live, session.credits) == (False, 2)


async def test_revoke_all_takes_five_minutes_and_a_new_secret_lifts_it(stand_in, clock):
    box, client = await stand_in()
    box.start_self_hosted()
    await client.post("/v2/u-1/runtime/revoke-all", json={})
    clock.now += 600
    assert (code(await client.post(REQUEST, json={})), box.billed) == ("RUNTIME_SUSPENDED", 10)
    await client.post(SECRETS, json={})
    assert (await client.post(REQUEST, json={})).status_code == 200


async def test_each_kind_of_call_has_a_bucket_that_refills_steadily(stand_in, clock):
    _, client = await stand_in(plan="creator")
    path, video = "/v1/video/generate", {"model": "essence-1"}
    replies = [await client.post(path, json=video) for _ in range(11)]
    assert ([reply.status_code for reply in replies], replies[-1].headers["retry-after"]) == ([200] * 10 + [429], "6")
    added = await client.post("/v1/agent/A1/models", json={"model": "expression-1"})
    assert added.headers["x-ratelimit-remaining"] == "59"
    assert (await client.get("/v2/credit-summaries")).headers["x-ratelimit-limit"] == "240"
    assert "x-ratelimit-limit" not in (await client.post(REQUEST, json={})).headers
    clock.now += 6
    assert [(await client.post(path, json=video)).status_code for _ in range(2)] == [200, 429]


async def test_a_plan_limits_the_agents_owned(stand_in):
    _, client = await stand_in(plan="creator", balance=9000)
    assert [(await client.post(GENERATE)).status_code for _ in range(8)] == [200] * 7 + [403]
    assert (await client.post(GENERATE, json={"agent_id": "A1"})).status_code == 200
    await client.delete("/v1/agent/A1")
    assert (await client.post(GENERATE)).status_code == 200


async def test_a_third_essence_2_creation_fails_uncharged(stand_in):
    box, client = await stand_in(plan="pro", balance=9000)
    for _ in range(3):
        await client.post(GENERATE, json={"model": "essence-2"})
    assert ((await data(client, "/v1/agent/status/A3"))["status"], box.billed) == ("failed", 1000)


async def test_failed_authentication_locks_out_every_caller(stand_in, clock):
    _, client = await stand_in(plan="pro")
    for _ in range(30):
        assert (await client.get("/v1/me", headers={"api-secret": "bad"})).status_code == 401
    assert (await client.get("/v1/me")).status_code == 429
    clock.now += 2
    assert (await client.get("/v1/me")).status_code == 200


async def test_the_free_plan_has_no_api(stand_in):
    _, client = await stand_in(plan="free")
    assert code(await client.get("/v2/credit-summaries")) == "PLAN_REQUIRED"
