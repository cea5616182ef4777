import pytest

pytestmark = pytest.mark.anyio
GENERATE = "/v1/agent/generate"


async def data(client, path):
    return (await client.get(path)).json()["data"]


@pytest.mark.parametrize(
    ("path", "body", "price"),
    [
        (GENERATE, {}, 250),
        (GENERATE, {"model": "expression", "version": "v2"}, 2000),
        (GENERATE, {"model": "essence-1", "version": "v2"}, 250),
        (GENERATE, {"model": "essence-2-max"}, 500),
        (GENERATE, {"model": "unheard-of"}, 0),
        ("/v1/agent/A7/models", {"model": "expression-1"}, 0),
        ("/v1/agent/A7/models", {"model": "essence-2"}, 500),
        ("/v1/dynamics/generate", {"agent_id": "A7", "model": "auto"}, 250),
        ("/v1/video/generate", {"model": "essence-2-max"}, 16),
        ("/v1/video/generate", {"model": "essence-2-max", "wait": True}, 8),
    ],
)
@pytest.mark.parametrize("encoding", ["json", "data"])
async def test_one_time_prices(stand_in, path, body, price, encoding):
    box, client = await stand_in(balance=2000)
    await client.post(path, **{encoding: body})
    assert box.billed == price


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({"balance": 249}, 402),
        ({"balance": -11}, 402),
        ({"balance": -12}, 403),
        ({"balance": 0, "enterprise": True}, 200),
    ],
)
async def test_who_can_pay(stand_in, settings, status):
    _, client = await stand_in(**settings)
    assert (await client.post(GENERATE)).status_code == status


async def test_a_repeated_idempotency_key_costs_nothing(stand_in):
    box, client = await stand_in()
    first, second = [await client.post(GENERATE, headers={"Idempotency-Key": "k"}) for _ in range(2)]
    assert (second.json(), second.headers["idempotency-replayed"], box.billed) == (first.json(), "true", 250)


async def test_a_refund_is_booked_when_the_job_failed_not_when_it_is_noticed(stand_in, clock):
    box, client = await stand_in(job_outcome="failed", lag=10)
    await client.post(GENERATE)
    box.configure(job_outcome="ready")
    clock.now += 15
    assert (await data(client, "/v2/credit-summaries"))["balance"] == 1000
    refund, charge = await data(client, "/v1/usage")
    assert refund["pricing_code"].startswith("credit_refund_")
    assert (refund["credits_change"], refund["created_at"]) == (250, "2026-12-21T09:00:05.000Z")
    assert await data(client, "/v1/usage?end=2026-12-21T09:00:01Z") == [charge]
    assert (await client.get("/v1/usage?limit=1")).json()["pagination"]["has_more"]


async def test_auto_shows_its_model_only_at_the_end(stand_in, clock):
    box, client = await stand_in(balance=2000, auto_model="expression-2")
    await client.post(GENERATE, json={"model": "auto"})
    clock.now += 3
    midway = await client.get("/v1/agent/status/A1")
    assert (midway.json()["data"]["status"], "expression-2" in midway.text) == ("success", False)
    clock.now += 2
    assert (await data(client, "/v1/agent/status/A1"))["supported_models"] == ["expression-2"]
    await client.post("/v1/agent/A1/models", json={"model": "expression-2"})
    assert box.billed == 2000


async def test_a_failed_regeneration_refunds_only_its_own_charge(stand_in, clock):
    box, client = await stand_in()
    await client.post(GENERATE)
    await client.post(GENERATE, json={"agent_id": "A1", "model": "essence-2"})
    box.finish_job("A1", failed=True)
    clock.now += 5
    assert ((await data(client, "/v1/agent/status/A1"))["status"], box.billed) == ("failed", 250)


async def test_added_models_and_dynamics_end_in_their_own_fields(stand_in, clock):
    box, client = await stand_in()
    await client.post("/v1/agent/A7/models", json={"model": "essence-2"})
    box.finish_job("A7", failed=True)
    await client.post("/v1/dynamics/generate", json={"agent_id": "A7"})
    agent = await data(client, "/v1/agent/status/A7")
    assert (agent["status"], agent["model_status"]) == ("ready", {"essence-2": {"state": "failed"}})
    assert not (await data(client, "/v1/dynamics/A7"))["url"]
    clock.now += 5
    assert (await data(client, "/v1/dynamics/A7"))["url"]


async def test_prices_follow_the_setting_but_a_running_job_keeps_its_own(stand_in, clock):
    box, client = await stand_in(prices={"video": 9, "video.essence-2": 6})
    job = (await client.post("/v1/video/generate", json={"model": "essence-2"})).json()["job_id"]
    rates = (await data(client, "/v1/pricing"))["talking_video"]["rates"]
    assert (rates["essence-1"], rates["essence-2"], box.billed) == (9, 6, 12)
    box.configure(prices={})
    clock.now += 5
    assert (await client.get(f"/v1/video/{job}")).json()["credits_charged"] == box.billed == 6


async def test_free_and_dangerous_routes_answer_with_no_balance(stand_in):
    _, client = await stand_in(balance=0)
    assert (await client.post("/v1/files/upload", content=b"12345")).json()["data"]["file_size"] == 5
    assert (await client.get("/v1/agent/A1/model/download")).status_code == 302
    assert (await client.post("/v2/u-1/providers")).status_code == 200
    assert (await client.post("/v1/validate", headers={"api-secret": "bad"})).json() == {"valid": False}


@pytest.mark.parametrize("body", [{}, {"model": "essence"}, {"model": "expression", "version": "v2"}])
async def test_older_spellings_are_refused_from_26_december(stand_in, clock, body):
    _, client = await stand_in(balance=9000)
    clock.now = 1_798_243_199
    assert (await client.post(GENERATE, json=body)).status_code == 200
    clock.now += 1
    assert (await client.post(GENERATE, json=body)).status_code == 400
    assert (await client.post(GENERATE, json={"model": "essence-1", "version": "v2"})).status_code == 200


@pytest.mark.parametrize(("revision", "credits"), [("autumn", [None] * 3), ("august", [0, 0, 250])])
async def test_a_free_add_is_ready_at_once(stand_in, revision, credits):
    box, client = await stand_in(revision=revision, existing_models=["essence-2"])
    models = ("essence-2", "expression-1", "essence-1")
    replies = [(await client.post("/v1/agent/A7/models", json={"model": model})).json() for model in models]
    assert [reply["status"] for reply in replies] == ["ready", "ready", "processing"]
    assert ([reply.get("credits") for reply in replies], box.billed) == (credits, 250)


async def test_a_model_that_is_still_being_added_is_charged_again(stand_in):
    box, client = await stand_in()
    for _ in range(2):
        await client.post("/v1/agent/A7/models", json={"model": "essence-1"})
    assert box.billed == 500
    box.finish_job("A7", failed=True)
    assert (await data(client, "/v1/agent/A7"))["model_status"] == {"essence-1": {"state": "processing"}}


@pytest.mark.parametrize(
    ("revision", "extras"), [("autumn", ["essence-2f", "essence-2-legacy"]), ("august", ["essence-2-max"])]
)
async def test_one_creation_lists_several_models(stand_in, clock, revision, extras):
    box, client = await stand_in(revision=revision, agent_ends_as="success")
    await client.post(GENERATE, json={"model": "auto"})
    clock.now += 5
    agent = await data(client, "/v1/agent/A1")
    assert (agent["model"], agent["supported_models"], box.billed) == ("essence-2", ["essence-2", *extras], 500)
    assert (agent["status"], agent["progress"]) == ("success", 1)


@pytest.mark.parametrize(("outcome", "made"), [("ready", True), ("failed", False)])
async def test_dynamics_are_ready_whether_or_not_they_have_gestures(stand_in, clock, outcome, made):
    box, client = await stand_in(job_outcome=outcome)
    await client.post("/v1/dynamics/generate", json={"agent_id": "A7"})
    assert (await data(client, "/v1/dynamics/A7"))["status"] == "generating"
    clock.now += 5
    dynamics = await data(client, "/v1/dynamics/A7")
    assert (dynamics["status"], "mini_wave_hello" in dynamics["gestures"], box.billed) == ("ready", made, 250 * made)


@pytest.mark.parametrize(
    ("settings", "refund"), [({"video_seconds": 0}, 4), ({"video_seconds": 61}, 0), ({"job_outcome": "failed"}, 8)]
)
async def test_every_video_has_a_refund_row(stand_in, settings, refund):
    _, client = await stand_in(**settings)
    await client.post("/v1/video/generate", json={"model": "essence-2", "wait": True})
    assert [row["credits_change"] for row in await data(client, "/v1/usage")] == [refund, 8]


async def test_an_idempotency_key_expires(stand_in, clock):
    box, client = await stand_in()
    for _ in range(2):
        await client.post(GENERATE, headers={"Idempotency-Key": "k"})
        clock.now += 3600
    assert box.billed == 500


@pytest.mark.parametrize(("replays", "status"), [(False, 200), (True, 503)])
async def test_a_refusal_is_replayed_only_when_set(stand_in, replays, status):
    box, client = await stand_in(replays_refusals=replays)
    box.fail(status=503)
    replies = [await client.post(GENERATE, headers={"Idempotency-Key": "k"}) for _ in range(2)]
    assert replies[1].status_code == status


async def test_forms_and_the_max_model_can_be_refused(stand_in):
    _, client = await stand_in(takes_forms=False, offers_max=False)
    assert (await client.post(GENERATE, data={"model": "essence-2"})).status_code == 400
    assert (await client.post("/v1/video/generate", files={"model": (None, "essence-2")})).status_code == 200
    assert (await client.post(GENERATE, json={"model": "essence-2-max"})).json()["error"]["code"] == "MODEL_NOT_OFFERED"
