"""What is held, which limit is added, and what is refused."""

import asyncio
import json
from collections import Counter
from decimal import Decimal

import pytest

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
from tests.providers.support import cost, figures, policy, spent
from tests.support.rig import exact, reason, until

pytestmark = pytest.mark.anyio

EVERY_API = pytest.mark.parametrize("api", APIS, ids=by_format)
DEAR = {"dear": {"input": 1, "output": 100, "max_output": 64_000}}
LIMIT = "x-creditgate-output-limit"


@pytest.mark.parametrize("api", [CHAT, RESPONSES, GEMINI], ids=by_format)
@pytest.mark.parametrize("maximum", [", max_output: 64000", ""], ids=["known", "unknown"])
async def test_twenty_chats_with_no_limit_stay_within_the_budget(rig, api, maximum):
    settings = "tokens: {wait: 0}, " + row("dear", f"input: 1, output: 100{maximum}")
    box, gateway = await start(rig, api, settings, 5, models=DEAR, output_tokens=60_000)
    box.hold()
    calls = [asyncio.create_task(api.using("dear").call(gateway)) for _ in range(20)]
    await until(lambda: box.held + sum(call.done() for call in calls) == 20)
    box.release()
    passed = [got for got in await asyncio.gather(*calls) if got.is_success]
    assert 4 < await spent(gateway) == box.billed <= 5
    assert len(passed) >= 5
    assert sorted(int(got.headers[LIMIT]) for got in passed) == sorted(
        charge.usage.all_output for charge in box.charges
    )
    assert min(int(got.headers[LIMIT]) for got in passed) == 4096


@EVERY_API
async def test_a_request_that_needs_no_change_goes_out_byte_for_byte(rig, wire, api):
    rig.urls[api.provider] = rig.urls["wire"]
    gateway = await rig.gateway(policy(api.provider, limit=1000))
    for limit in (None, 500):
        path, body = api.request("é 1.50", limit=limit)
        sent = json.dumps(body, indent=3).encode()
        got = await gateway.client.post(path, content=sent, headers=HEADERS)
        assert (wire.requests[-1].body, got.headers.get(LIMIT)) == (sent, None)


async def test_never_holds_the_most_and_changes_nothing(rig):
    box, gateway = await start(rig, CHAT, "tokens: {limit_output: never, default_tier: default}", 2)
    got = await CHAT.call(gateway, stream=True)
    assert box.calls[-1].json == CHAT.request(stream=True)[1]
    assert Decimal("1.28") < cost(got) < Decimal("1.281")
    assert reason(await CHAT.call(gateway)) == (402, "team_budget")


async def test_several_answers_share_the_room_and_none_is_added(rig):
    box, gateway = await start(rig, CHAT, "tokens: {default_tier: default}", 10)
    one, four = await CHAT.call(gateway), await CHAT.call(gateway, n=4)
    assert 99_000 < int(one.headers[LIMIT]) < 100_000
    assert 24_000 < int(four.headers[LIMIT]) < 25_000
    assert [(call.json.get("n"), "max_tokens" in call.json) for call in box.calls] == [(None, False), (4, False)]


async def test_a_limit_goes_in_the_spelling_that_gemini_was_sent(rig):
    box, gateway = await start(rig, GEMINI, limit=1)
    got = await GEMINI.call(gateway, generation_config={"thinking_config": {"thinking_budget": 20_000}})
    assert got.headers[LIMIT] == "20001"
    assert box.calls[-1].json["generation_config"]["maxOutputTokens"] == 20_001
    assert "generationConfig" not in box.calls[-1].json


@EVERY_API
async def test_lower_makes_a_callers_limit_affordable(rig, api):
    box, gateway = await start(rig, api, "tokens: {limit_output: lower}", "0.1", spends_all=True)
    got = await api.call(gateway, limit=60_000)
    assert 1000 < int(got.headers[LIMIT]) == box.charges[-1].usage.all_output < 60_000
    assert await spent(gateway) == box.billed <= Decimal("0.1")


async def test_lower_keeps_each_formats_rules(rig):
    box, gateway = await start(rig, MESSAGES, "tokens: {limit_output: lower}", "0.05", spends_all=True)
    thinking = {"type": "enabled", "budget_tokens": 30_000}
    got = await MESSAGES.call(gateway, limit=60_000, thinking=thinking)
    assert (
        1024
        <= box.calls[-1].json["thinking"]["budget_tokens"]
        < box.calls[-1].json["max_tokens"]
        == int(got.headers[LIMIT])
    )
    assert reason(await MESSAGES.call(gateway, limit=60_000, thinking=thinking)) == (402, "team_budget")
    box, gateway = await start(
        rig, RESPONSES, "tokens: {limit_output: lower}, " + row("gpt-5", "input: 0, output: 1000000"), 15
    )
    assert reason(await RESPONSES.call(gateway, limit=100)) == (402, "team_budget")  # Its lowest limit is 16.


@EVERY_API
async def test_a_refusal_names_a_limit_that_fits(rig, api):
    _, gateway = await start(rig, api, limit="0.1")
    error = exact(await api.call(gateway, limit=60_000))["error"]
    fits = (error["details"][0] if api is GEMINI else error["details"])["output_limit"]
    assert "could cost at most" in error["message"]
    assert f"An output limit of {fits:,} tokens would fit." in error["message"]
    assert (await api.call(gateway, limit=fits + 1)).status_code == 402
    assert (await api.call(gateway, limit=fits)).status_code == 200


async def test_max_cost_bounds_an_added_limit(rig):
    box = await rig.sandbox("openai", spends_all=True)
    gateway = await rig.gateway(policy("openai").replace("budgets:", "max_cost: 0.2, budgets:"))
    assert 0 < cost(await CHAT.call(gateway)) == box.billed <= Decimal("0.2")


async def test_shadow_mode_adds_no_limit(rig):
    box = await rig.sandbox("openai")
    gateway = await rig.gateway(policy("openai", limit=1).replace("budgets:", "mode: shadow, budgets:"))
    assert LIMIT not in (await CHAT.call(gateway)).headers
    assert box.calls[-1].json == CHAT.request()[1]


@EVERY_API
@pytest.mark.parametrize("size", [30_000, 2_000_000])
async def test_an_inline_photo_is_held_as_an_image_and_not_by_its_bytes(rig, api, size):
    box, gateway = await start(rig, api, limit=5)
    held = [cost(await api.call(gateway, limit=100, stream=True, parts=[api.image(own)])) for own in (30, size)]
    assert held[0] == held[1] < Decimal("0.15")
    assert await spent(gateway) == box.billed


@pytest.mark.parametrize(
    ("api", "fields"),
    [
        (RESPONSES, {"tools": [{"type": "function", "name": "f", "parameters": {"properties": {"file_id": {}}}}]}),
        (CHAT, {"metadata": {"conversation": "7", "image_url": "a"}}),
        (MESSAGES, {"parts": [{"type": "tool_use", "id": "t", "name": "f", "input": {"file_id": "7"}}]}),
        (
            MESSAGES,
            {"parts": [{"type": "document", "source": {"type": "text", "media_type": "text/plain", "data": "hi"}}]},
        ),
        (GEMINI, {"parts": [{"functionResponse": {"name": "f", "response": {"fileData": 1}}}]}),
    ],
)
async def test_a_callers_own_data_is_held_as_text_whatever_its_names(rig, api, fields):
    _, gateway = await start(rig, api, limit="0.02")
    assert (await api.call(gateway, limit=16, **fields)).status_code == 200


async def test_text_that_looks_like_an_image_is_held_as_text(rig):
    _, gateway = await start(rig, CHAT)
    disguised = {"type": "function", "function": {"name": "f", "parameters": CHAT.image(150_000)}}
    assert cost(await CHAT.call(gateway, limit=100, stream=True, tools=[disguised])) > Decimal("0.5")


@pytest.mark.parametrize(
    ("api", "fields"),
    [
        (CHAT.using("gpt-99"), {}),
        (MESSAGES.using("claude-opus-5-6"), {}),
        (MESSAGES.using("claude-opus-4-10"), {}),
        (GEMINI.using("gemini-3.6-flash-image"), {}),
        (CHAT.using("gpt-4o-audio-preview"), {}),
        (CHAT.using("tts-1"), {}),
        (CHAT.using("text-embedding-3-small"), {}),
        (CHAT, {"service_tier": "warp"}),
        (MESSAGES, {"speed": "warp"}),
        (GEMINI, {"serviceTier": "warp"}),
    ],
)
async def test_an_unknown_model_or_tier_is_refused(rig, api, fields):
    box, gateway = await start(rig, api)
    got = await api.call(gateway, **fields)
    assert (reason(got), "No price is known" in got.text, box.count("POST", "*")) == ((403, "denied"), True, 0)


@pytest.mark.parametrize(
    ("api", "fields", "operation"),
    [
        (RESPONSES, {"tools": [{"type": "web_search"}]}, "tools.uncapped"),
        (
            RESPONSES,
            {"tools": [{"type": "code_interpreter", "container": {"type": "auto"}}], "max_tool_calls": 1},
            "tools.unmetered",
        ),
        (RESPONSES, {"reasoning": {"mode": "pro"}}, "tools.uncapped"),
        (MESSAGES, {"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, "tools.uncapped"),
        (MESSAGES, {"fallbacks": "default"}, "tools.uncapped"),
        (MESSAGES, {"context_management": {"edits": [{"type": "compact_20260112"}]}}, "tools.uncapped"),
        (GEMINI, {"tools": [{"google_search": {}}]}, "tools.uncapped"),
        (
            GEMINI,
            {"tools": [{"functionDeclarations": [{"name": "f", "description": "x" * 90_000}]}, {"googleSearch": {}}]},
            "tools.uncapped",
        ),
    ],
)
@pytest.mark.parametrize("text", ["Hello", "x" * 70_000], ids=["small", "large"])
async def test_what_cannot_be_bounded_is_refused_until_it_has_a_cost(rig, api, fields, operation, text):
    box, gateway = await start(rig, api)
    got = await api.call(gateway, text, **fields)
    assert (reason(got), box.count("POST", "*")) == ((403, "denied"), 0)
    assert f"providers.{api.provider}.operations: {operation}: {{cost: …}}" in got.json()["error"]["message"]
    await rig.edit(gateway, policy(api.provider, f"operations: {{{operation}: {{cost: 2}}}}"))
    assert cost(await api.call(gateway, text, stream=True, **fields)) > 2
    assert await spent(gateway) == box.billed + 2 * (operation == "tools.unmetered")


@pytest.mark.parametrize(
    ("api", "path", "status"),
    [
        (CHAT, "/v1/responses/input_tokens", 200),
        (MESSAGES, "/v1/messages/count_tokens", 200),
        (GEMINI, "/v1/models/gemini-2.5-flash:countTokens", 200),
        *(
            (CHAT, path, 403)
            for path in (
                "/v1/batches",
                "/v1/fine_tuning/jobs",
                "/v1/realtime/calls",
                "/v1/realtime/client_secrets",
                "/v1/organization/admin_api_keys",
            )
        ),
        *((MESSAGES, path, 403) for path in ("/v1/messages/batches", "/v1/organizations/api_keys/k")),
        *(
            (GEMINI, path, 403)
            for path in ("/v1alpha/auth_tokens", "/v1beta/cachedContents", "/v1beta/models/m:batchGenerateContent")
        ),
    ],
)
async def test_other_routes_are_free_or_closed(rig, api, path, status):
    box, gateway = await start(rig, api, limit=0)
    got = await gateway.client.post(path, json=(RESPONSES if api is CHAT else api).request()[1])
    assert (reason(got), box.count("POST", "*")) == ((status, "denied" if status == 403 else None), int(status == 200))
    assert (await gateway.client.get("/v1/models")).status_code == 200


@pytest.mark.parametrize(
    ("api", "fields", "name"),
    [
        (CHAT, {"max_completion_tokens": -1}, "max_completion_tokens"),
        (CHAT, {"n": "many"}, "n"),
        (RESPONSES, {"max_tool_calls": 1.5, "tools": [{"type": "web_search"}]}, "max_tool_calls"),
        (MESSAGES, {"max_tokens": None}, "max_tokens"),
        (GEMINI, {"generation_config": {"candidate_count": []}}, "generation_config.candidate_count"),
    ],
)
async def test_bad_input_gets_a_400_that_names_the_field(rig, api, fields, name):
    box, gateway = await start(rig, api)
    got = await api.call(gateway, **fields)
    assert (reason(got), f"`{name}`" in got.text) == ((400, "bad_request"), True)
    assert (await figures(gateway), box.count("POST", "*")) == ((0, 0), 0)


HOLDS_TWO = row("gpt-5", "input: 0, output: 1000")


@pytest.mark.both_stores
async def test_calls_that_are_short_only_of_held_money_wait_on_any_replica(rig):
    box, first = await start(rig, CHAT, HOLDS_TWO, 25, models={"gpt-5": {"output": 1000}})
    second = await rig.gateway(None)
    box.hold()
    calls = [asyncio.create_task(CHAT.call(first, limit=2000)) for _ in range(12)]
    await until(lambda: box.held == 12)
    calls += [asyncio.create_task(CHAT.call(second, limit=2000)) for _ in range(28)]
    await until(lambda: second.services.queues.waiting == 28)
    box.release()
    assert Counter(got.status_code for got in await asyncio.gather(*calls)) == {200: 40}
    assert await spent(first) == box.billed == 40 * Decimal("0.02")


async def test_waiting_calls_go_in_turn_and_one_whose_caller_left_never_goes(rig, monkeypatch):
    monkeypatch.setattr("gateway.pipeline.waiting.MOST_WAITING", 4)
    box, gateway = await start(rig, CHAT, HOLDS_TWO, 3)
    box.hold()
    calls = []
    for number in range(5):
        calls.append(asyncio.create_task(CHAT.call(gateway, limit=2000, user=str(number))))
        await until(lambda: box.held + gateway.services.queues.waiting == len(calls))
    assert reason(await CHAT.call(gateway, limit=2000)) == (402, "team_budget")  # The queue is full.
    calls.pop(2).cancel()
    await until(lambda: gateway.services.queues.waiting == 3)
    assert reason(await CHAT.call(gateway, limit=4000)) == (402, "team_budget")  # No wait would make it fit.
    box.release()
    await asyncio.gather(*calls)
    assert [call.json["user"] for call in box.calls] == ["0", "1", "3", "4"]


async def test_a_wait_ends_in_a_refusal(rig):
    box, gateway = await start(rig, CHAT, "tokens: {wait: 100ms}, " + HOLDS_TWO, 3)
    box.hold()
    first = asyncio.create_task(CHAT.call(gateway, limit=2000))
    await until(lambda: box.held)
    assert reason(await CHAT.call(gateway, limit=2000)) == (402, "team_budget")
    box.release()
    assert (await first).status_code == 200
