from decimal import Decimal

import pytest

from tests.sandbox.metered import TEXT, events, message, said, used

pytestmark = pytest.mark.anyio


def budget(tokens):
    return {"type": "enabled", "budget_tokens": tokens}


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"max_tokens": None}, 400),
        ({"max_tokens": 0}, 200),
        ({"max_tokens": 1025, "thinking": budget(1024)}, 200),
        ({"max_tokens": 1024, "thinking": budget(1024)}, 400),
        ({"max_tokens": 2000, "thinking": budget(1023)}, 400),
        ({"max_tokens": 2000, "thinking": budget(1024), "model": "claude-opus-4-8"}, 400),
        ({"thinking": {"type": "adaptive"}, "model": "claude-opus-4-8"}, 200),
        ({"speed": "fast"}, 400),
        ({"model": "made-up"}, 404),
    ],
)
async def test_the_limit_and_the_thinking_budget_have_rules(stand_in, fields, status):
    _, client = await stand_in("anthropic")
    assert (await message(client, **fields)).status_code == status


async def test_headers_carry_the_key_the_version_and_betas(stand_in):
    _, client = await stand_in("anthropic")
    del client.headers["x-api-key"]
    client.headers["anthropic-beta"] = "interleaved-thinking-2025-05-14"
    assert (await message(client, thinking=budget(2000))).status_code == 200
    del client.headers["anthropic-version"]
    assert (await message(client)).status_code == 400


async def test_a_marked_prefix_is_written_and_then_read_while_it_lives(stand_in, clock):
    box, client = await stand_in("anthropic")
    system = [
        {"type": "text", "text": TEXT * size, "cache_control": {"ttl": ttl}} for size, ttl in ((3, "1h"), (2, "5m"))
    ]
    await message(client, system=system)
    assert used(box) == {"cache_write_long": 30, "cache_write": 20, "input": 10, "output": 20}
    usage = (await message(client, system=system, messages=said("more"))).json()["usage"]
    assert (usage["input_tokens"], usage["cache_read_input_tokens"]) == (1, 50)
    clock.now += 300
    await message(client, system=system)
    assert used(box) == {"cache_read": 30, "cache_write": 20, "input": 10, "output": 20}


async def test_a_stream_gives_its_usage_in_parts(stand_in):
    box, client = await stand_in("anthropic")
    box.script(input=2679, tool_input=8003, output=500, searches=1)
    start, *_, first, last, _ = events(await message(client, stream=True))
    parts = [start["message"]["usage"], first["usage"], last["usage"]]
    assert [(part.get("input_tokens"), part["output_tokens"]) for part in parts] == [
        (2679, 1),
        (10_682, 250),
        (None, 500),
    ]
    assert ["cache_creation" in part for part in parts] == [True, False, False]


async def test_other_models_are_billed_but_left_out_of_the_main_counts(stand_in):
    box, client = await stand_in("anthropic")
    advice = {"type": "advisor_message", "model": "claude-opus-4-8", "output": 1000}
    box.script(output=1000, iterations=[advice, {"type": "compaction", "input": 1000}])
    usage = (await message(client)).json()["usage"]
    assert (usage["output_tokens"], len(usage["iterations"]), box.billed) == (1000, 3, Decimal("0.043"))


async def test_spends_all_asks_the_advisor_compacts_and_falls_back(stand_in):
    _, client = await stand_in("anthropic", spends_all=True)
    advisor = {"type": "advisor_20260301", "model": "claude-haiku-4-5", "max_uses": 1}
    edits = {"edits": [{"type": "compact_20260112"}]}
    reply = await message(client, tools=[advisor], context_management=edits, fallbacks="default")
    assert [
        (each["type"], each.get("model"), each["output_tokens"]) for each in reply.json()["usage"]["iterations"]
    ] == [
        ("advisor_message", "claude-haiku-4-5", 64_000),
        ("compaction", None, 100),
        ("message", "claude-sonnet-4-6", 100),
        ("fallback_message", "claude-opus-4-8", 200),
    ]
