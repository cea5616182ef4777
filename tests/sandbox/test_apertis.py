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
        assert len((await client.models.list()).data) == 6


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
    box, client = await stand_in("apertis", quota=3)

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
