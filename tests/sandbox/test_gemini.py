from decimal import Decimal

import pytest

from tests.sandbox.metered import events, generate, used

pytestmark = pytest.mark.anyio


async def test_the_key_may_be_in_the_query(stand_in):
    _, client = await stand_in("gemini")
    del client.headers["x-goog-api-key"]
    replies = [await generate(client, method=f"generateContent{query}") for query in ("", "?key=bad", "?key=secret")]
    assert [reply.status_code for reply in replies] == [401, 401, 200]


@pytest.mark.parametrize(
    ("model", "config", "status"),
    [
        ("gemini-2.5-pro", {"thinkingConfig": {"thinking_budget": 127}}, 400),
        ("gemini-2.5-pro", {"thinkingConfig": {"thinkingBudget": -1}}, 200),
        ("gemini-2.5-flash", {"thinking_config": {"thinkingBudget": 0}}, 200),
        ("gemini-2.5-flash", {"thinking_config": {"thinkingBudget": 24_577}}, 400),
        ("gemini-2.5-flash", {"thinkingConfig": {"thinkingLevel": "low"}}, 400),
        ("gemini-3.8-flash", {"candidateCount": 2}, 400),
        ("gemini-3.8-flash", {"maxOutputTokens": 65_537}, 400),
    ],
)
async def test_each_model_has_its_own_rules(stand_in, model, config, status):
    _, client = await stand_in("gemini")
    assert (await generate(client, model, generationConfig=config)).status_code == status


async def test_the_larger_of_two_spellings_wins(stand_in):
    box, client = await stand_in("gemini")
    await generate(client, generationConfig={"maxOutputTokens": 9}, generation_config={"max_output_tokens": 5})
    assert used(box)["output"] == 9


@pytest.mark.parametrize(("inside", "candidates"), [(False, 8), (True, 24)])
async def test_thoughts_and_tool_input_are_counted_apart(stand_in, inside, candidates):
    box, client = await stand_in("gemini", thoughts_inside=inside)
    box.script(input=1, cache_read=2, tool_input=4, output=8, reasoning=16)
    usage = (await generate(client)).json()["usageMetadata"]
    names = ("prompt", "cachedContent", "toolUsePrompt", "candidates", "thoughts", "total")
    assert [usage[f"{name}TokenCount"] for name in names] == [3, 2, 4, candidates, 16, 31]


async def test_a_stream_is_events_or_one_array_with_running_totals(stand_in):
    _, client = await stand_in("gemini", output_tokens=4, last_chunk_has_usage=False)
    array = await generate(client, method="streamGenerateContent")
    assert array.headers["content-type"] == "application/json"
    for chunks in (array.json(), events(await generate(client, method="streamGenerateContent?alt=sse"))):
        assert [chunk.get("usageMetadata", {}).get("candidatesTokenCount") for chunk in chunks] == [1, None, 3, 4, None]


async def test_a_price_doubles_in_the_new_year(stand_in, clock):
    box, client = await stand_in("gemini")
    box.script(output=1000, times=2)
    await generate(client, "gemini-3.8-flash")
    clock.now += 11 * 86_400
    await generate(client, "gemini-3.8-flash")
    assert [charge.usd for charge in box.charges] == [Decimal("0.00375"), Decimal("0.0075")]
