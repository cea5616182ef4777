from decimal import Decimal

import pytest

from gateway.sandbox import create_sandbox
from tests.sandbox.metered import chat, generate, message, respond, said, used

pytestmark = pytest.mark.anyio
EVERY_FORMAT = [("openai", chat), ("openai", respond), ("anthropic", message), ("gemini", generate)]
PHOTO = "A" * 2_700_000


@pytest.mark.parametrize(
    ("provider", "ask", "fields", "script", "usd"),
    [
        ("openai", chat, {}, {"input": 1000, "cache_read": 2000, "output": 60, "reasoning": 40}, "0.0025"),
        ("openai", chat, {"service_tier": "flex"}, {"output": 1000}, "0.005"),
        ("openai", chat, {"service_tier": "flex"}, {"output": 1000, "tier": "priority"}, "0.02"),
        ("openai", chat, {"model": "gpt-audio"}, {"audio_input": 1000, "audio_output": 1000}, "0.096"),
        ("openai", respond, {"model": "gpt-6-sol"}, {"input": 272_000, "output": 1000}, "0.554"),
        ("openai", respond, {"model": "gpt-6-sol"}, {"input": 272_000, "cache_read": 1000, "output": 1000}, "1.1034"),
        ("openai", respond, {"model": "gpt-6-sol"}, {"cache_write_long": 1000, "regional": True}, "0.0044"),
        ("openai", respond, {"model": "gpt-6-astra", "service_tier": "ultrafast"}, {"output": 1000}, "0.3"),
        ("openai", respond, {"service_tier": "fast"}, {"searches": 2, "file_searches": 2}, "0.025"),
        ("anthropic", message, {}, {"cache_read": 1000, "cache_write": 1000, "cache_write_long": 1000}, "0.01005"),
        ("anthropic", message, {"model": "claude-haiku-5-5"}, {"input": 200_000, "output": 1000}, "0.1025"),
        (
            "anthropic",
            message,
            {"model": "claude-opus-4-8", "speed": "fast", "inference_geo": "us"},
            {"input": 1000},
            "0.011",
        ),
        ("anthropic", message, {}, {"input": 1000, "refusal": "cyber"}, "0"),
        ("anthropic", message, {}, {"input": 1000, "refusal": "bio"}, "0.003"),
        ("gemini", generate, {}, {"input": 200_000, "tool_input": 1000, "reasoning": 1000}, "0.822"),
        ("gemini", generate, {"serviceTier": "priority"}, {"input": 1000, "searches": 3}, "0.0456"),
        ("gemini", generate, {"model": "gemini-2.5-flash"}, {"searches": 3}, "0.035"),
        ("gemini", generate, {"model": "gemini-3.1-flash-image-preview"}, {"image_output": 1000}, "0.06"),
    ],
)
async def test_scripted_usage_has_an_exact_price(stand_in, provider, ask, fields, script, usd):
    box, client = await stand_in(provider)
    box.script(**script)
    assert (await ask(client, **fields)).status_code == 200
    assert box.billed == box.charges[0].usd == 1000 - box.balance == Decimal(usd)


@pytest.mark.parametrize(
    ("provider", "ask", "fields", "usage"),
    [
        ("openai", chat, {"n": 128}, {"input": 40, "output": 8_192_000, "reasoning": 8_192_000}),
        ("openai", chat, {"model": "gpt-4o", "max_tokens": 7, "n": 3}, {"input": 40, "output": 21}),
        ("openai", chat, {"model": "gpt-audio", "modalities": ["audio"]}, {"input": 40, "audio_output": 16_384}),
        (
            "openai",
            respond,
            {"model": "gpt-6-sol", "max_output_tokens": 16, "previous_response_id": "resp_1"},
            {"cache_write": 1_050_000, "output": 8, "reasoning": 8},
        ),
        (
            "openai",
            respond,
            {"model": "gpt-4o", "tools": [{"type": "web_search"}], "max_tool_calls": 3},
            {"input": 63, "tool_input": 384_000, "output": 16_384, "searches": 3},
        ),
        ("anthropic", message, {"cache_control": {"ttl": "1h"}}, {"cache_write_long": 40, "output": 100}),
        ("anthropic", message, {"cache_control": {"type": "ephemeral"}, "max_tokens": 0}, {"cache_write": 40}),
        (
            "anthropic",
            message,
            {"tools": [{"type": "web_search_20250305", "max_uses": 12}]},
            {"input": 804 + 44 + 40, "tool_input": 9_000_000, "output": 1000, "searches": 12},
        ),
        ("gemini", generate, {"model": "gemini-4-argon"}, {"input": 40, "output": 524_288, "reasoning": 524_288}),
        (
            "gemini",
            generate,
            {"cached_content": "c", "generation_config": {"max_output_tokens": 10, "candidate_count": 2}},
            {"input": 40, "cache_read": 1_048_536, "output": 10, "reasoning": 10},
        ),
    ],
)
async def test_spends_all_uses_all_that_is_allowed_in_a_short_reply(stand_in, provider, ask, fields, usage):
    box, client = await stand_in(provider, spends_all=True)
    for _ in range(2):
        assert len((await ask(client, **fields)).content) < 50_000
        assert used(box) == usage


@pytest.mark.parametrize(
    ("provider", "ask", "fields", "most"),
    [
        (
            "openai",
            chat,
            {"model": "gpt-6-sol", "messages": said([{"type": "image_url", "image_url": {"url": PHOTO}}])},
            36_000,
        ),
        (
            "openai",
            respond,
            {"model": "gpt-6-sol", "input": said([{"type": "input_image", "image_url": PHOTO, "detail": "high"}])},
            3000,
        ),
        ("anthropic", message, {"messages": said([{"type": "image", "source": {"data": PHOTO}}])}, 1568),
        (
            "gemini",
            generate,
            {"contents": [{"parts": [{"inline_data": {"mime_type": "image/png", "data": PHOTO}}]}]},
            2240,
        ),
    ],
)
async def test_an_image_counts_by_its_pixels_not_its_bytes(stand_in, provider, ask, fields, most):
    box, client = await stand_in(provider)
    await ask(client, **fields)
    box.configure(spends_all=True)
    await ask(client, **fields)
    assert [charge.usage.all_input for charge in box.charges] == [1120, most]


async def test_a_long_text_counts_by_its_bytes_up_to_the_window(stand_in):
    box, client = await stand_in("openai", spends_all=True)
    replies = [await respond(client, input="é" * size) for size in (100_000, 300_000, 900_000)]
    assert [reply.status_code for reply in replies] == [200, 200, 400]
    assert [charge.usage.input for charge in box.charges] == [200_000, 400_000]


async def test_a_model_of_the_tests_own_writes_up_to_the_limit(stand_in):
    box, client = await stand_in("openai", models={"dear": {"output": 100}}, output_tokens=60_000)
    replies = [await chat(client, model="dear"), await chat(client, model="dear", max_tokens=1000)]
    assert [reply.json()["choices"][0]["finish_reason"] for reply in replies] == ["stop", "length"]
    assert [charge.usd for charge in box.charges] == [6, Decimal("0.1")]


async def test_scripts_take_turns_and_outlast_a_refusal(stand_in):
    box, client = await stand_in("openai")
    await client.post("/_sandbox/scripts", json={"output": 1, "times": 2})
    box.script(output=2, times=None)
    await chat(client, max_tokens=1)
    for _ in range(4):
        await chat(client)
    await client.delete("/_sandbox/scripts")
    await chat(client)
    assert [charge.usage.output for charge in box.charges] == [1, 1, 2, 2, 20]
    assert (await client.get("/_sandbox")).json()["charges"][0]["usd"] == 0.00001


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ({"inputs": 1}, "inputs"),
        ({"output": -1}, "output"),
        ({"tier": "flex"}, "tier"),
        ({"iterations": [{"type": "message", "model": "made-up"}]}, "made-up"),
    ],
)
def test_a_bad_script_names_its_cause(script, cause):
    with pytest.raises(ValueError, match=cause):
        create_sandbox("anthropic").script(**script)


@pytest.mark.parametrize(("provider", "ask"), EVERY_FORMAT)
async def test_usage_can_be_billed_but_not_reported(stand_in, provider, ask):
    box, client = await stand_in(provider)
    box.script(omit_usage=True)
    reply = (await ask(client)).json()
    assert reply.get("usage", reply.get("usageMetadata")) is None
    assert used(box) == {"input": 10, "output": 20}


@pytest.mark.parametrize(
    ("provider", "ask", "reason", "status", "sign"),
    [
        ("openai", chat, "credit_balance_exhausted", 429, '"type":"insufficient_quota"'),
        ("openai", respond, "project_spend_limit_exceeded", 429, '"code":"project_spend_limit_exceeded"'),
        ("anthropic", message, "credit", 400, "credit balance is too low"),
        ("anthropic", message, "own_limit", 400, "reached your specified"),
        ("anthropic", message, "enforced_spend_limit_reached", 429, '"error_code":"enforced_spend_limit_reached"'),
        ("anthropic", message, "billing_error", 402, '"type":"billing_error"'),
        ("gemini", generate, "prepaid", 402, "RESOURCE_EXHAUSTED"),
        ("gemini", generate, "spending_cap", 429, "monthly spending cap"),
    ],
)
async def test_the_call_after_an_overdraft_is_refused(stand_in, provider, ask, reason, status, sign):
    box, client = await stand_in(provider, balance="0.000001", out_of_money=reason)
    await ask(client)
    reply = await ask(client)
    assert (reply.status_code, len(box.charges)) == (status, 1)
    assert sign in reply.text
    assert (await client.get("/v1/models")).status_code == 200


@pytest.mark.parametrize(("provider", "ask"), EVERY_FORMAT)
async def test_a_rate_limit_is_free_and_does_not_look_like_a_lack_of_money(stand_in, provider, ask):
    box, client = await stand_in(provider, rate_limit=1)
    await ask(client)
    reply = await ask(client)
    assert (reply.status_code, len(box.charges)) == (429, 1)
    assert not any(word in reply.text for word in ("quota", "spend", "credit"))


@pytest.mark.parametrize(
    ("provider", "path"),
    [
        ("openai", "/v1/fine_tuning/jobs"),
        ("openai", "/v1/realtime/client_secrets"),
        ("openai", "/v1/organization/admin_api_keys"),
        ("anthropic", "/v1/organizations/api_keys/key_1"),
        ("gemini", "/v1beta/models/gemini-3.8-flash:batchGenerateContent"),
        ("gemini", "/v1alpha/auth_tokens"),
    ],
)
async def test_unpriced_routes_are_only_recorded(stand_in, provider, path):
    box, client = await stand_in(provider)
    assert ((await client.post(path, json={})).status_code, box.count("POST", path), box.billed) == (200, 1, 0)


@pytest.mark.parametrize(("provider", "ask"), EVERY_FORMAT)
async def test_a_field_of_the_wrong_kind_never_crashes_a_stand_in(stand_in, provider, ask):
    _, client = await stand_in(provider, spends_all=True, balance=10**9)
    names = (
        "messages input contents system tools thinking fallbacks context_management mcp_servers cache_control "
        "generationConfig service_tier speed stream_options max_tokens n text thread prompt_cache_options"
    )
    for name in names.split():
        for value in (None, -1, "x", [], [1], [{"type": []}], [{"type": "advisor"}], {"type": {}}, {"edits": 1}):
            assert (await ask(client, **{name: value})).status_code in (200, 400, 404)
