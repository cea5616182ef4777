"""A call is charged what the stand-in billed for it."""

import json
import re
from decimal import Decimal

import pytest
from structlog.testing import capture_logs

from gateway.admin import explaining
from tests.providers.language_models.support import (
    APIS,
    CHAT,
    GEMINI,
    HEADERS,
    MESSAGES,
    RESPONSES,
    by_format,
    row,
    start,
)
from tests.providers.support import Scripted, cost, policy, scripted, spent
from tests.support.clock import at
from tests.support.rig import SECRET, reason

pytestmark = pytest.mark.anyio

SEARCH = {"tools": [{"type": "web_search"}], "max_tool_calls": 3}
CLAUDE_SEARCH = {"tools": [{"type": "web_search_20250305", "name": "web_search", "max_uses": 3}]}
UNCAPPED = "operations: {tools.uncapped: {cost: 1}}"
OPUS = MESSAGES.using("claude-opus-4-8")
SOME = {"input": 1000, "output": 100}


@pytest.mark.parametrize("stream", [False, True], ids=["plain", "streamed"])
async def test_every_part_of_a_bill_is_charged(rig, stream):
    cases = [
        *((api, {}, SOME | {"cache_read": 2000, "reasoning": 50}) for api in APIS),
        (CHAT.using("gpt-6-sol"), {}, SOME | {"cache_write": 5000}),
        (RESPONSES.using("gpt-6-astra"), {"prompt_cache_options": {"ttl": "12h"}}, SOME | {"cache_write_long": 5000}),
        (CHAT.using("gpt-6-sol"), {}, {"input": 200_000, "cache_read": 72_001, "output": 100}),
        (CHAT, {"service_tier": "fast"}, SOME),
        (CHAT, {"service_tier": "priority"}, SOME | {"tier": "default"}),
        (RESPONSES, {}, SOME | {"tier": "flex"}),
        (RESPONSES.using("gpt-6-astra"), {"service_tier": "ultrafast"}, SOME),
        (CHAT.using("gpt-audio"), {}, SOME | {"audio_input": 300, "audio_output": 200}),
        (RESPONSES, SEARCH, SOME | {"searches": 2, "file_searches": 1}),
        (MESSAGES, {}, SOME | {"cache_write": 300, "cache_write_long": 200}),
        (MESSAGES.using("claude-haiku-5-5"), {}, {"input": 100_001, "output": 100}),
        (OPUS, {"speed": "fast", "inference_geo": "us"}, SOME),
        (MESSAGES.using("claude-haiku-4-5"), {}, SOME | {"regional": True}),
        (MESSAGES, CLAUDE_SEARCH, SOME | {"searches": 2, "tool_input": 8000}),
        (
            MESSAGES,
            {},
            SOME
            | {"iterations": [{"type": "advisor_message", "model": OPUS.model} | SOME, {"type": "compaction"} | SOME]},
        ),
        (MESSAGES, {}, {"input": 1000, "refusal": "cyber"}),
        (MESSAGES, {}, {"input": 1000, "refusal": "bio"}),
        (GEMINI, {}, {"input": 200_001, "output": 100}),
        (GEMINI, {"serviceTier": "priority"}, SOME),
        (GEMINI, {"service_tier": "flex"}, SOME),
        (GEMINI, {"tools": [{"googleSearch": {}}]}, SOME | {"searches": 3, "tool_input": 500}),
        (GEMINI.using("gemini-2.5-flash"), {"tools": [{"googleSearch": {}}]}, SOME | {"searches": 3}),
        (GEMINI.using("gemini-3.1-flash-image-preview"), {}, SOME | {"image_output": 1120}),
    ]
    for provider in ("openai", "anthropic", "gemini"):
        box, gateway = await start(rig, CHAT._replace(provider=provider), UNCAPPED, 10_000)
        for api, fields, used in (case for case in cases if case[0].provider == provider):
            before = await spent(gateway) - box.billed
            box.script(**used)
            assert (await api.call(gateway, stream=stream, **fields)).status_code == 200
            assert await spent(gateway) - box.billed == before, (api, fields, used)


async def test_cached_tokens_cost_a_tenth_at_a_generic_provider(rig):
    box = await rig.sandbox("openai")
    rates = "{per_million_tokens: {input: 10, output: 0, cache_read: 1}}"
    gateway = await rig.gateway(
        policy("openai", f"profile: generic, operations: {{chat: {{route: POST /v1/chat/completions, cost: {rates}}}}}")
    )
    box.script(cache_read=2000)
    assert cost(await CHAT.call(gateway)) == Decimal("0.002")


@pytest.mark.parametrize("options", [{}, {"stream_options": None}, {"stream_options": {"include_usage": False}}])
async def test_a_stream_that_asks_for_no_usage_costs_what_it_used_and_looks_the_same(rig, options):
    box, gateway = await start(rig, CHAT)
    path, body = CHAT.request(limit=5000, stream=True, **options)
    through = await gateway.client.post(path, json=body)
    assert await spent(gateway) == box.billed < cost(through) / 100
    direct = await gateway.client.post(rig.urls["openai"] + path, json=body)
    assert len({re.sub(r"chatcmpl[^\"]+", "", got.text) for got in (through, direct)}) == 1
    asking = await CHAT.call(gateway, stream=True, stream_options={"include_usage": True})
    assert '"prompt_tokens"' in asking.text


@pytest.mark.parametrize("settings", [{"thoughts_inside": True}, {"last_chunk_has_usage": False}])
async def test_geminis_other_shapes_of_usage(rig, settings):
    box, gateway = await start(rig, GEMINI, reasoning_tokens=70, **settings)
    path, body = GEMINI.request(stream=True)
    for target in (path, path.removesuffix("?alt=sse")):
        await gateway.client.post(target, json=body)
        assert await spent(gateway) == box.billed > 0


@pytest.mark.parametrize("api", APIS, ids=by_format)
async def test_a_stream_that_ends_in_an_error_is_never_charged_less_than_its_bill(rig, api):
    box, gateway = await start(rig, api)
    box.script(ending="error")
    await api.call(gateway, limit=500, stream=True)
    assert await spent(gateway) >= box.billed > 0


@pytest.mark.parametrize("stream", [False, True], ids=["plain", "streamed"])
async def test_a_reply_too_large_to_keep_is_still_read_for_its_tier_and_searches(rig, stream):
    output = [{"type": "web_search_call"}] * 2 + [{"type": "message", "content": "x" * 600_000}]
    response = {"service_tier": "priority", "usage": {"input_tokens": 1000, "output_tokens": 100}, "output": output}
    event = f"data: {json.dumps({'type': 'response.completed', 'response': response})}\n\n"
    await scripted(
        rig, "openai", Scripted(event, kind="text/event-stream") if stream else Scripted(json.dumps(response))
    )
    gateway = await rig.gateway(policy("openai"))
    await RESPONSES.call(gateway, stream=stream, **SEARCH)
    assert await spent(gateway) == Decimal("0.0245")


@pytest.mark.parametrize("who_polls", ["the caller", "the gateway", "the next gateway"])
async def test_a_background_response_is_charged_its_usage_once(rig, who_polls):
    box, gateway = await start(rig, RESPONSES, "jobs: {check_every: 1m}")
    box.script(**SOME, tier="priority")
    got = await RESPONSES.call(gateway, limit=5000, background=True)
    path = f"/v1/responses/{got.json()['id']}"
    await gateway.client.get(path)
    assert await spent(gateway) == cost(got) > Decimal("0.05")
    if who_polls == "the next gateway":
        await gateway.stop()
        gateway = await rig.gateway(None)
    await rig.clock.advance(10 if who_polls == "the caller" else 65)
    for _ in range(2 * (who_polls == "the caller")):
        assert (await gateway.client.get(path)).json()["status"] == "completed"
    assert await spent(gateway) == box.billed == Decimal("0.0045")
    assert "estimated" not in rig.look(explaining.explain, got.headers["x-creditgate-id"])


async def test_audio_and_embeddings_settle_at_their_bills(rig):
    box, gateway = await start(rig, CHAT)
    box.script(seconds=600)
    for model in ("whisper-1", "gpt-4o-transcribe"):
        got = await gateway.client.post(
            "/v1/audio/transcriptions", data={"model": model}, files={"file": ("a.mp3", bytes(700_000))}
        )
        assert cost(got) == box.charges[-1].usd
    assert box.charges[0].usd == 10 * Decimal("0.006")
    await gateway.client.post("/v1/audio/speech", json={"model": "tts-1", "voice": "alloy", "input": "2026"})
    await gateway.client.post("/v1/embeddings", json={"model": "text-embedding-3-small", "input": ["one", "two"]})
    assert (await spent(gateway), len(box.charges)) == (box.billed, 4)


async def test_prices_follow_the_date_and_a_policys_row_wins(rig):
    api = GEMINI.using("gemini-3.8-flash")
    box, gateway = await start(rig, api)
    before = cost(await api.call(gateway))
    await rig.clock.jump_to(at("2027-01-01T00:00:01Z"))
    assert cost(await api.call(gateway)) == box.charges[-1].usd == 2 * before
    await rig.edit(gateway, policy("gemini", row('"gemini-3*"', "input: 0.000001, output: 1000000"), 10**6))
    assert round(cost(await api.call(gateway))) == 20


async def test_a_cost_above_the_hold_is_charged_and_reported(rig):
    box, gateway = await start(rig, CHAT)
    box.script(input=10, output=100_000)
    with capture_logs() as logs:
        got = await CHAT.call(gateway, limit=10)
    assert await spent(gateway) == box.billed > logs[-1]["above_hold"] > Decimal("0.99")
    assert "above the hold" in str(rig.look(explaining.explain, got.headers["x-creditgate-id"]))


@pytest.mark.parametrize(
    ("api", "kinds"),
    [
        (CHAT, ["credit_balance_exhausted", "project_spend_limit_exceeded"]),
        (
            MESSAGES,
            ["credit", "own_limit", "billing_error", "enforced_spend_limit_reached", "contract_spend_limit_reached"],
        ),
        (GEMINI, ["prepaid", "prepaid_429", "spending_cap"]),
    ],
)
async def test_running_out_of_money_is_final_and_free(rig, api, kinds):
    box, gateway = await start(rig, api, balance=0)
    for number, kind in enumerate(kinds, 1):
        box.configure(out_of_money=kind, **{"says_insufficient_quota": False} if api is CHAT else {})
        got = await api.call(gateway)
        assert (got.headers["x-should-retry"], box.count("POST", "*"), await spent(gateway)) == ("false", number, 0)


async def test_a_key_in_geminis_query_is_swapped_and_never_logged(rig):
    box = await rig.sandbox("gemini", secrets=[SECRET])
    gateway = await rig.gateway(policy("gemini"))
    path, body = GEMINI.request()
    with capture_logs() as logs:
        got = await gateway.client.post(f"{path}?a=%2f&key={HEADERS['x-goog-api-key']}", json=body)
        refused = await gateway.client.post("/made-up?key=not-a-key-at-all")
    assert (cost(got), box.calls[-1].query, reason(refused)) == (box.billed, f"a=%2f&key={SECRET}", (401, "bad_key"))
    assert not re.search(f"{SECRET}|key-of-the|not-a-key", str(logs))
