"""Seeded requests against a stand-in that spends all it may, and seeded usage against genai-prices."""

from datetime import UTC, datetime
from decimal import Decimal
from random import Random

import pytest
from genai_prices import Usage, calc_price

from gateway import load_policy
from gateway.admin import explaining
from gateway.money import ONE
from gateway.pricing.fields import Fields
from gateway.pricing.reply_details import Details
from gateway.providers import Abilities
from gateway.providers.calls import Call, Reply
from tests.providers.language_models.support import APIS, CHAT, GEMINI, MESSAGES, RESPONSES, by_format
from tests.providers.support import policy, spent
from tests.support.clock import START

pytestmark = pytest.mark.anyio

MODELS = {
    CHAT: ["gpt-4o", "gpt-5", "gpt-6-sol", "gpt-6-astra", "gpt-audio"],
    RESPONSES: ["gpt-4o", "gpt-5", "gpt-6-sol", "gpt-6-astra"],
    MESSAGES: ["claude-haiku-4-5", "claude-haiku-5-5", "claude-sonnet-4-6", "claude-opus-4-8"],
    GEMINI: [
        "gemini-2.5-flash",
        "gemini-2.5-pro",
        "gemini-3.1-pro-preview",
        "gemini-3.8-flash",
        "gemini-4-argon",
        "gemini-3.1-flash-image-preview",
    ],
}
FUNCTION = {"name": "f", "description": "Does a thing.", "parameters": {"type": "object"}}
PDF = "JVBERi0xLjQK"
FIELDS = {
    CHAT: {
        "n": [1, 3],
        "service_tier": ["auto", "default", "flex", "priority", "fast"],
        "tools": [[{"type": "function", "function": FUNCTION}]],
        "prompt_cache_options": [{"ttl": "12h"}],
        "modalities": [["text"], ["text", "audio"]],
        "prediction": [{"type": "content", "content": "Hello"}],
    },
    RESPONSES: {
        "service_tier": ["default", "flex", "priority", "ultrafast"],
        "tools": [
            [{"type": "function"} | FUNCTION],
            [{"type": "web_search"}],
            [{"type": "file_search", "vector_store_ids": ["v"]}, {"type": "web_search"}],
        ],
        "max_tool_calls": [1, 4, 12],
        "prompt": [{"id": "pmpt_1"}],
        "conversation": ["conv_1"],
        "prompt_cache_options": [{"ttl": "12h"}],
    },
    MESSAGES: {
        "speed": ["standard", "fast"],
        "inference_geo": ["us", "global"],
        "cache_control": [{"type": "ephemeral"}, {"type": "ephemeral", "ttl": "1h"}],
        "thinking": [{"type": "enabled", "budget_tokens": 2000}, {"type": "adaptive"}],
        "tools": [
            [{"name": "f", "input_schema": {"type": "object"}}],
            [{"type": "computer_20251124", "name": "computer"}, {"type": "browser_toolset_20260801"}],
            *([{"type": "web_search_20250305", "name": "web_search", "max_uses": uses}] for uses in (1, 30)),
            [{"type": "web_fetch_20250910", "name": "web_fetch", "max_uses": 2}],
        ],
    },
    GEMINI: {
        "serviceTier": ["flex", "priority"],
        "cachedContent": ["cachedContents/1"],
        "tools": [[{"functionDeclarations": [FUNCTION]}]],
        "generationConfig": [
            {"candidateCount": 3},
            {"thinkingConfig": {"thinking_budget": 9000}},
            {"responseModalities": ["TEXT"]},
        ],
        "generation_config": [{"max_output_tokens": 7000, "candidate_count": 2}],
    },
}
PARTS = {
    CHAT: [
        {"type": "image_url", "image_url": {"url": "https://a.invalid/a.png"}},
        {"type": "file", "file": {"file_data": PDF}},
        {"type": "input_audio", "input_audio": {"data": PDF, "format": "mp3"}},
    ],
    RESPONSES: [{"type": "input_image", "file_id": "f"}, {"type": "input_file", "file_url": "https://a.invalid/a.pdf"}],
    MESSAGES: [
        {"type": "image", "source": {"type": "url", "url": "https://a.invalid/a.png"}},
        {"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": PDF}},
    ],
    GEMINI: [
        {"fileData": {"fileUri": "files/1"}},
        {"inline_data": {"mime_type": "audio/mp3", "data": PDF}},
        {"inlineData": {"mimeType": "application/pdf", "data": PDF}},
    ],
}


def some_call(dice, api, gateway):
    fields = {name: dice.choice(values) for name, values in FIELDS[api].items() if dice.random() < 0.3}
    parts = [api.image(dice.choice([10, 90_000])) for _ in range(dice.choice([0, 0, 1, 3]))]
    parts += [part for part in PARTS[api] if dice.random() < 0.12]
    text = dice.choice(["a", "日", '"', "word "]) * dice.choice([1, 1, 500, 25_000, 110_000])
    limit = dice.choice([None, None, 16, 3000, 16_000])
    return api.using(dice.choice(MODELS[api])).call(
        gateway, text, limit=limit, stream=dice.random() < 0.4, parts=parts, **fields
    )


@pytest.mark.parametrize("api", APIS, ids=by_format)
@pytest.mark.parametrize(("seed", "mode"), [(0, "add"), (1, "lower"), (2, "never")])
async def test_no_bill_is_above_its_hold(rig, api, seed, mode):
    dice = Random(seed)
    account = {"openai": {"default_tier": dice.choice(["default", "priority"])}, "anthropic": {"regional": seed == 1}}
    box = await rig.sandbox(api.provider, balance=10**8, spends_all=True, **account.get(api.provider, {}))
    text = policy(api.provider, f"tokens: {{limit_output: {mode}}}", 10**6)
    gateway = await rig.gateway(text.replace("budgets:", f"max_cost: {[4, 2, 10**5][seed]}, budgets:"))
    for _ in range(60):
        before = box.billed
        got = await some_call(dice, api, gateway)
        assert got.status_code in (200, 400, 402, 403), got.text
        if box.billed > before:
            await rig.clock.settle()
            story = rig.look(explaining.explain, got.headers["x-creditgate-id"])
            assert box.billed - before <= story["quoted"], got.request.content[-600:]
    assert len(box.charges) >= 10
    assert await spent(gateway) >= box.billed


def as_usage(provider, read, cached, written, output):
    if provider == "openai":
        details = {"cached_tokens": cached, "cache_write_tokens": written}
        return {"prompt_tokens": read + cached + written, "completion_tokens": output, "prompt_tokens_details": details}
    if provider == "anthropic":
        return {
            "input_tokens": read,
            "output_tokens": output,
            "cache_read_input_tokens": cached,
            "cache_creation_input_tokens": written,
        }
    return {"promptTokenCount": read + cached, "cachedContentTokenCount": cached, "candidatesTokenCount": output}


@pytest.mark.parametrize(
    ("provider", "known_as", "path"),
    [
        ("openai", "openai", "/v1/responses"),
        ("anthropic", "anthropic", "/v1/messages"),
        ("gemini", "google", "/generatecontent"),
    ],
)
def test_settlement_equals_the_packages_own_calculation_for_every_model(provider, known_as, path):
    settings, dice, checked = load_policy(provider=provider).providers[provider], Random(0), 0
    abilities, table = Abilities(settings), settings.operations["chat"].cost
    for when in (START, START + 30 * 86400):
        for model, price in abilities.catalogue.catalogue("chat", when).items():
            call = Call("POST", path, [], "chat", at=when, fields=Fields([("model", model), ("max_tokens", 1)]))
            quote, rates = abilities.quotes.quote(call, table, 60, lambda _: None), price.per_million_tokens
            for tier in ["", *rates.tiers] * 2:
                read, cached, output = (dice.choice([dice.randint(1, 999), dice.randint(1, 300_000)]) for _ in range(3))
                written = dice.randint(0, 50_000) if rates.cache_write > rates.input and provider != "gemini" else 0
                searches = dice.randint(0, 1) if rates.per_thousand_searches else 0
                reply = Reply(
                    200,
                    [],
                    usage=as_usage(provider, read, cached, written, output),
                    details=Details(tier=tier, searches={"search": searches} if searches else {}),
                )
                used = Usage(
                    input_tokens=read + cached + written,
                    cache_read_tokens=cached,
                    cache_write_tokens=written,
                    output_tokens=output,
                    web_searches=searches,
                )
                context = {"speed" if provider == "anthropic" else "service_tier": tier} if tier else None
                moment = datetime.fromtimestamp(when, UTC)
                theirs = calc_price(
                    used, model, provider_id=known_as, genai_request_timestamp=moment, price_context=context
                ).total_price
                ours = Decimal(abilities.costs.outcome(call, quote, reply, "USD").cost) / ONE
                assert 0 <= ours - theirs < Decimal(1) / ONE, (model, tier, used)
                checked += 1
    assert checked > 100
