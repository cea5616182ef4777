from decimal import Decimal

import apertis
import openai
import pytest

pytestmark = pytest.mark.anyio
CHAT, CREDITS = "/v1/chat/completions", "/v1/dashboard/billing/credits"
SUBSCRIBER = {"authorization": "Bearer sk-sub-1"}
MESSAGES = [{"role": "user", "content": "Hello there"}]  # 11 tokens


def ask(model="per-call", **fields):
    return {"model": model, "messages": MESSAGES, **fields}


async def test_the_openai_package_reads_every_format(stand_in, listening):
    box, _ = await stand_in("apertis")
    async with listening(box) as address, openai.AsyncOpenAI(base_url=f"http://{address}/v1", api_key="k") as client:
        chat = await client.chat.completions.create(**ask("large", max_tokens=5, n=2))
        assert (chat.usage.prompt_tokens, chat.usage.completion_tokens, box.billed) == (11, 10, Decimal("0.00041"))
        for include in (False, True):
            request = ask("small", stream=True, stream_options={"include_usage": include})
            chunks = [chunk async for chunk in await client.chat.completions.create(**request)]
            assert bool(chunks[-1].usage) is include
        async with client.responses.stream(model="small", input="Hi") as stream:
            assert (await stream.get_final_response()).output_text == "word " * 20
        assert len((await client.embeddings.create(model="embed", input=["a", "b"])).data[1].embedding) == 4


async def test_the_apertis_package_reads_every_format(stand_in, listening):
    box, _ = await stand_in("apertis")
    async with listening(box) as address, apertis.AsyncApertis(base_url=f"http://{address}/v1", api_key="k") as client:
        assert (await client.chat.completions.create(**ask())).usage.completion_tokens == 20
        assert (await client.messages.create(**ask(max_tokens=3))).stop_reason == "max_tokens"
        events = [event async for event in await client.messages.create(**ask(max_tokens=3, stream=True))]
        assert events[-2].usage.output_tokens == 3
        assert (await client.responses.create(model="small", input="Hi")).usage.output_tokens == 20
        assert "medium" in [model.id for model in (await client.models.list()).data]


async def test_reranking_is_billed_by_the_token(stand_in):
    box, client = await stand_in("apertis")
    reply = (await client.post("/v1/rerank", json={"model": "embed", "query": "q", "documents": ["a", "b"]})).json()
    assert (len(reply["results"]), reply["usage"]["total_tokens"], box.billed) == (2, 3, Decimal("0.0000003"))


@pytest.mark.parametrize(
    ("settings", "status", "code"),
    [
        ({"balance": 0.01}, 402, "insufficient_balance"),
        ({"key_limit": 0.01}, 402, "quota_exceeded"),
        ({"balance": 0.01, "out_of_money_status": 403}, 403, "insufficient_user_quota"),
        ({"monthly_limit": 0.01, "out_of_money_status": 403}, 403, "pre_consume_token_quota_failed"),
        ({"key_limit": 0.01, "out_of_money_status": 401}, 401, None),
        ({"balance": 0.01, "empty_balance_code": "quota_exceeded"}, 402, "quota_exceeded"),
        ({"hourly_limit": 0.01}, 429, "api_key_spend_rate_exceeded"),
        ({"account_monthly_limit": 0.01}, 402, "quota_exceeded"),
        ({"workspace_limit": 0.01}, 402, "quota_exceeded"),
    ],
)
async def test_each_limit_lets_through_what_fits(stand_in, settings, status, code):
    _, client = await stand_in("apertis", **settings)
    first, second = [await client.post(CHAT, json=ask()) for _ in range(2)]
    assert (first.status_code, second.status_code, second.json()["error"].get("code")) == (200, status, code)


async def test_the_balance_shapes_and_the_monthly_reset(stand_in, clock):
    box, client = await stand_in("apertis", balance=5, monthly_limit=1)
    await client.post(CHAT, json=ask())
    payg = (await client.get(CREDITS)).json()["payg"]
    assert (payg["account_credits"], payg["token_remaining"], payg["token_monthly_used_usd"]) == (
        4.99,
        "unlimited",
        0.01,
    )
    box.configure(legacy_shape=True, key_limit=2)
    clock.now += 11 * 86_400
    payg = (await client.get(CREDITS)).json()["payg"]
    assert (payg["remaining_usd"], payg["monthly_used_usd"]) == (1.99, 0)


async def test_a_subscription_draws_on_its_quota_and_then_on_the_fallback(stand_in):
    box, client = await stand_in("apertis", quota=3, split_payment=False, quota_rounding="none")

    async def status(model):
        return (await client.post(CHAT, json=ask(model), headers=SUBSCRIBER)).status_code

    assert [await status(model) for model in ("large", "per-call", "free")] == [200, 402, 200]
    box.configure(fallback=True, fallback_limit=0.01)
    assert [await status("per-call") for _ in range(2)] == [200, 402]
    assert (box.quota_used, box.billed) == (Decimal("2.5"), Decimal("0.01"))
    plan = (await client.get(CREDITS)).json()["subscription"]
    assert (plan["cycle_quota_remaining"], plan["payg_spent_usd"]) == (0.5, 0.01)
    box.configure(subscription_status="suspended")
    assert await status("free") == 402


async def test_the_model_that_answered_is_billed_and_can_be_looked_up_after_the_lag(stand_in, clock):
    _, client = await stand_in("apertis", failing_models=["small"], lag=2)
    assert (await client.post(CHAT, json=ask("small"))).status_code == 503
    reply = await client.post(CHAT, json=ask("small", fallback_models=["per-call"]))
    lookup = f"/v1/requests/{reply.headers['x-apertis-request-id']}"
    assert (reply.headers["x-actual-model"], (await client.get(lookup)).status_code) == ("per-call", 404)
    clock.now += 2
    assert (await client.get(lookup)).json()["data"]["total_charged_usd"] == 0.01
    assert (await client.get(lookup, headers=SUBSCRIBER)).status_code == 404


@pytest.mark.parametrize(
    "fields", [{"n": -1}, {"n": 10**9}, {"max_tokens": "5"}, {"model": None}, {"fallback_models": 1}]
)
async def test_a_malformed_chat_is_refused_free(stand_in, fields):
    box, client = await stand_in("apertis")
    assert ((await client.post(CHAT, json=ask() | fields)).status_code, box.billed) == (400, 0)


async def record(client, reply, headers=None):
    return (await client.get(f"/v1/requests/{reply.headers['x-apertis-request-id']}", headers=headers)).json()["data"]


async def test_both_tables_price_a_thousand_tokens(stand_in):
    box, client = await stand_in("apertis", page_limit=4)
    listed = {row["id"]: row.get("pricing") for row in (await client.get("/v1/models")).json()["data"]}
    assert (listed["medium"]["input_price"], listed["medium"]["output_price"]) == (0.00125, 0.01)
    assert (listed["unpriced"], listed["zero-priced"]) == (None, {"charge_type": "Pay As You Go", "currency": "USD"})
    client.headers.clear()
    moved = await client.get("/api/v2/models?limit=100")
    assert (moved.status_code, moved.headers["location"]) == (301, "/api/v2/models/?limit=100")
    rows, more = [], True
    while more:
        page = (await client.get(f"/api/v2/models/?limit=100&offset={len(rows)}")).json()["data"]
        rows, more = rows + page["models"], page["pagination"]["has_more"]
    assert (len(rows), page["pagination"]["limit"], rows[1]["input_price"]) == (page["pagination"]["total"], 4, 0.00125)
    box.configure(prices_per=1_000_000)
    assert (await client.get("/api/v2/models/")).json()["data"]["models"][1]["input_price"] == 1.25


@pytest.mark.parametrize(
    ("request_body", "usd"),
    [
        (ask("medium"), "0.00021375"),
        *[(ask(model), "0") for model in ("free", "free-category", "small:free")],
        *[(ask(model), "0.00153") for model in ("unpriced", "zero-priced")],
        *[(ask(model), "0.000051") for model in ("untyped", "code:small")],
        (ask("small:web"), "0.002051"),
        (ask("per-size"), "0.08"),
        (ask("per-size", size="1024x1024"), "0.04"),
        (ask("per-size", quality="standard"), "0.02"),
    ],
)
async def test_what_each_kind_of_row_costs(stand_in, request_body, usd):
    box, client = await stand_in("apertis")
    reply = await client.post(CHAT, json=request_body)
    assert (box.billed, (await record(client, reply))["total_charged_usd"]) == (Decimal(usd), float(usd))
    assert reply.json()["error"]["message"] == ""


@pytest.mark.parametrize("size", [10, 200_000])
async def test_an_inline_image_costs_the_same_whatever_its_bytes(stand_in, size):
    _, client = await stand_in("apertis")
    content = [{"type": "image_url", "image_url": {"url": "A" * size}}]
    reply = await client.post(CHAT, json=ask("small", messages=[{"role": "user", "content": content}]))
    assert reply.json()["usage"]["prompt_tokens"] == 15_009


async def test_a_subscription_key_sees_only_its_plan(stand_in):
    box, client = await stand_in("apertis", quota=10)
    rows = {row["id"]: row for row in (await client.get("/v1/models", headers=SUBSCRIBER)).json()["data"]}
    assert (rows["code:large"]["multiplier"], "payg-only" in rows, "pricing" in rows["small"]) == (5, False, False)
    await client.post(CHAT, json=ask("code:large"), headers=SUBSCRIBER)
    outside = await client.post("/v1/messages", json=ask("payg-only"), headers=SUBSCRIBER)
    assert (box.quota_used, outside.status_code, outside.json()["type"]) == (5, 403, "error")
    audio = await client.post("/v1/audio/speech", json={}, headers=SUBSCRIBER)
    assert (audio.status_code, audio.json()["error"]["code"]) == (403, "audio_requires_payg")


async def test_a_split_payment_hides_its_dollars(stand_in):
    box, client = await stand_in("apertis", quota=3, fallback=True)
    await client.post(CHAT, json=ask("large"), headers=SUBSCRIBER)
    assert (await client.get(CREDITS)).json()["subscription"]["cycle_quota_remaining"] == 1
    [entry] = (await record(client, await client.post(CHAT, json=ask(), headers=SUBSCRIBER), SUBSCRIBER))["entries"]
    assert (entry["billed_to"], entry["charged_usd"]) == ("subscription_and_credits", None)
    assert (box.billed, box.quota_used) == (Decimal("0.005"), 3)


async def test_a_cancelled_plan_serves_until_its_cycle_ends(stand_in, clock):
    _, client = await stand_in("apertis", quota=3, subscription_status="cancelled")
    assert (await client.post(CHAT, json=ask(), headers=SUBSCRIBER)).status_code == 200
    clock.now += 11 * 86_400
    assert (await client.post(CHAT, json=ask(), headers=SUBSCRIBER)).json()["error"]["code"] == "subscription_expired"


@pytest.mark.parametrize(
    ("settings", "statuses"),
    [
        ({"balance": 0.0002}, [200, 402]),
        ({"balance": 0.0002, "overdraft": False}, [402, 402]),
        ({"balance": 0, "auto_top_up": 5}, [200, 200]),
        ({"key_limit": 0.0002, "lag": 1}, [200, 200]),
        ({"monthly_limit": 0.0002}, [402, 402]),
    ],
)
async def test_which_limits_a_call_can_overshoot(stand_in, settings, statuses):
    _, client = await stand_in("apertis", **settings)
    assert [(await client.post(CHAT, json=ask("large"))).status_code for _ in statuses] == statuses


@pytest.mark.parametrize(
    ("key", "settings", "status", "code"),
    [
        ("sk-org_1", {"organization_limit": 0, "out_of_money_status": 403}, 403, "insufficient_org_quota"),
        ("sk-sub_1", {"lapsed_code": "payment_failed"}, 402, "payment_failed"),
        ("sk-admin_1", {}, 403, "forbidden"),
        ("sk-1", {"expired_keys": ["sk-1"]}, 401, "expired_api_key"),
        ("bad", {"key_error_codes": False}, 401, None),
        ("sk-1", {"allowed_models": ["small"]}, 403, "model_not_allowed"),
        ("sk-1", {"browser_only": True}, 403, "1010"),
    ],
)
async def test_refusals_by_key(stand_in, key, settings, status, code):
    _, client = await stand_in("apertis", **settings)
    reply = await client.post(CHAT, json=ask(), headers={"authorization": f"Bearer {key}"})
    assert (reply.status_code, reply.json()["error"].get("code")) == (status, code)
    assert reply.headers["x-apertis-request-id"]


async def test_the_published_rate_limits_count_each_model(stand_in, clock):
    _, client = await stand_in("apertis", quota=100, plan_type="lite", published_rate_limits=True)
    replies = [await client.post(CHAT, json=ask(model), headers=SUBSCRIBER) for model in ["small"] * 16 + ["free"]]
    assert [reply.status_code for reply in replies[-3:]] == [200, 429, 200]
    clock.now += int(replies[-2].headers["retry-after"])
    assert (await client.post(CHAT, json=ask("small"), headers=SUBSCRIBER)).status_code == 200


async def test_lookups_can_be_limited_or_forbidden(stand_in):
    box, client = await stand_in("apertis", lookup_rate_limit=1)
    assert [(await client.get("/v1/requests/x")).status_code for _ in range(2)] == [404, 429]
    box.configure(lookup_rate_limit=None, key_info=False)
    assert (await client.get("/v1/requests/x")).status_code == 403


async def test_a_key_can_preset_its_fallback_models(stand_in):
    _, client = await stand_in("apertis", failing_models=["small"], fallback_models=["large"])
    assert (await client.post(CHAT, json=ask("small"))).headers["x-actual-model"] == "large"
    assert (await client.post(CHAT, json=ask("small", fallback_enabled=False))).status_code == 503


@pytest.mark.parametrize(
    ("fields", "headers", "models"),
    [
        ({}, {}, ["claude-large"]),
        ({}, {"x-compression-threshold": "5"}, ["claude-haiku-4.5", "claude-large"]),
        (
            {"compression": {"threshold": 5, "model": "large"}},
            {"x-context-compression": "off"},
            ["large", "claude-large"],
        ),
    ],
)
async def test_compression_is_a_second_entry(stand_in, fields, headers, models):
    box, client = await stand_in("apertis", compression=True)
    reply = await client.post(CHAT, json=ask("claude-large", **fields), headers=headers)
    data = await record(client, reply)
    assert ([entry["model"] for entry in data["entries"]], data["total_charged_usd"]) == (models, float(box.billed))
    assert reply.headers["x-compression-applied"] == str(len(models) == 2).lower()


async def test_only_the_record_shows_a_response_cache_hit(stand_in, clock):
    box, client = await stand_in("apertis", response_cache_seconds=60)
    first, second = [await client.post(CHAT, json=ask()) for _ in range(2)]
    assert (first.json(), list(first.headers), box.billed) == (second.json(), list(second.headers), Decimal("0.01"))
    assert (await record(client, second))["entries"][0]["type"] == "cache_hit"
    clock.now += 60
    await client.post(CHAT, json=ask())
    assert box.billed == Decimal("0.02")


@pytest.mark.parametrize(
    ("path", "counts"),
    [
        (CHAT, {"prompt_tokens": 11, "prompt_tokens_details": {"cached_tokens": 5, "cache_write_tokens": 4}}),
        ("/v1/responses", {"input_tokens": 11, "input_tokens_details": {"cached_tokens": 5, "cache_write_tokens": 4}}),
        ("/v1/messages", {"input_tokens": 2, "cache_read_input_tokens": 5, "cache_creation_input_tokens": 4}),
    ],
)
async def test_each_format_reports_cached_tokens_its_own_way(stand_in, path, counts):
    box, client = await stand_in("apertis", cache_read_tokens=5, cache_write_tokens=4, cache_write_ttl="1h")
    reply = await client.post(path, json=ask("small"))
    assert counts.items() <= reply.json()["usage"].items()
    [entry] = (await record(client, reply))["entries"]
    assert (entry["usage"]["cache_write_1h_tokens"], box.billed) == (4, Decimal("0.0000505"))


async def test_iterations_are_billed_outside_the_main_counts(stand_in):
    box, client = await stand_in("apertis", compaction_tokens=1000, advisor_model="large")
    usage = (await client.post("/v1/messages", json=ask("small"))).json()["usage"]
    assert [each["type"] for each in usage["iterations"]] == ["compaction", "advisor_message", "message"]
    assert (usage["input_tokens"], box.billed) == (11, Decimal("0.001801"))


@pytest.mark.parametrize(
    ("settings", "fault", "code", "reason"),
    [
        ({"failing_models": ["per-call"], "failure_status": 502}, None, "upstream_error", "free_upstream_error"),
        ({"answer_seconds": 61}, None, "request_timeout", "free_timeout"),
        ({"output_tokens": 0}, None, None, "free_empty_answer"),
        ({}, {"status": 502}, "upstream_error", "free_upstream_error"),
        ({}, {"status": 408}, "request_timeout", "free_timeout"),
        ({}, {"status": 500}, "internal_error", "free_outcome_unknown"),
        ({}, {"status": 502, "charge": True}, "upstream_error", "billed_usage"),
    ],
)
async def test_a_failure_has_a_record(stand_in, settings, fault, code, reason):
    box, client = await stand_in("apertis", **settings)
    if fault:
        box.fail(**fault)
    reply = await client.post(CHAT, json=ask())
    [entry] = (await record(client, reply))["entries"]
    assert (reply.json()["error"]["code"], entry["billing_reason"]) == (code, reason)
    assert entry["charged_usd"] == float(box.billed) == (0.01 if reason == "billed_usage" else 0)


@pytest.mark.parametrize("path", [CHAT, "/v1/messages", "/v1/responses"])
@pytest.mark.parametrize(("tokens", "usd", "reason"), [(0, "0", "free_upstream"), (3, "0.000017", "billed_partial")])
async def test_a_broken_stream_pays_for_what_it_delivered(stand_in, path, tokens, usd, reason):
    box, client = await stand_in("apertis", cut_stream_after=tokens)
    reply = await client.post(path, json=ask("small", stream=True))
    assert (reply.text.count("word"), "[DONE]" in reply.text, box.billed) == (tokens, False, Decimal(usd))
    assert (await record(client, reply))["entries"][0]["billing_reason"].startswith(reason)


@pytest.mark.parametrize(("billing", "usd"), [("full", "0.000051"), ("delivered", "0.000011")])
async def test_a_caller_that_hangs_up(stand_in, listening, billing, usd):
    box, _ = await stand_in("apertis", hang_up_billing=billing, stream_delay=60)
    async with listening(box) as address, openai.AsyncOpenAI(base_url=f"http://{address}/v1", api_key="k") as client:
        stream = await client.chat.completions.create(**ask("small", stream=True))
        await anext(stream)
        await stream.close()
    assert box.billed == Decimal(usd)


async def test_images_are_billed_one_by_one(stand_in):
    box, client = await stand_in("apertis")
    reply = await client.post("/v1/images/generations", json={"model": "per-size", "n": 10})
    assert (len(reply.json()["data"]), "usage" in reply.json(), box.billed) == (10, False, Decimal("0.8"))
    await client.post("/v1/images/edits", data={"n": "2"}, files={"image": b"png"})
    assert (await client.post("/v1/images/generations", json={"n": 11})).status_code == 400
    assert box.billed == Decimal("0.82")
    assert "usage" in (await client.post("/v1/images/generations", json={"model": "gpt-image"})).json()
