import asyncio
import json
import tracemalloc
from collections import Counter
from decimal import Decimal

import pytest
from starlette.responses import StreamingResponse

from gateway.policy.costs import TokenPrices
from gateway.policy.schema import Tokens
from gateway.pricing import tokens
from gateway.pricing.field_reader import FieldReader
from gateway.pricing.formats import TOKEN_FIELDS
from gateway.pricing.rates import Vendor
from gateway.pricing.token_counts import tokens_used
from gateway.pricing.tokens import demand_of
from tests.providers.support import (
    BEARER,
    CHAT,
    MESSAGES,
    SMALL_CHAT,
    Scripted,
    chat,
    cost,
    figures,
    policy,
    post,
    scripted,
    spent,
)
from tests.support.rig import reason, until
from tests.support.wire import chunk, connection, read, request

pytestmark = pytest.mark.anyio

RATES = TokenPrices(input="1", output="2", max_output="40000")
PROVIDERS = pytest.mark.parametrize("provider", ["apertis", "faces"])


def bound(body, path=CHAT, query=b"", rates=RATES):
    reader = FieldReader(frozenset(TOKEN_FIELDS), [b"application/json"], references=True)
    reader.feed(body.encode())
    most = tokens.bound(demand_of(reader.finish(query), len(body.encode()), path, Tokens(), Vendor()), rates)
    return most.input_tokens, most.most_output * most.rate // rates.output


@pytest.mark.parametrize(
    ("path", "body", "written"),
    [
        (CHAT, "{}", 40_000),
        (CHAT, '{"max_tokens": 10, "n": 3}', 30),
        (CHAT, '{"max_completion_tokens": 10, "max_tokens": 20}', 20),
        (CHAT, '{"max_tokens": 9000, "max_tokens": 1}', 9000),
        (CHAT, '{"max_tokens": null, "n": null}', 40_000),
        (CHAT, '{"max_tokens": 0, "n": 0}', 40_000),
        (CHAT, '{"max_tokens": "10", "n": 2.0}', 20),
        (CHAT, '{"MAX_TOKENS": 1}', 40_000),
        (CHAT, '{"max_output_tokens": 1}', 40_000),
        ("/v1/messages", '{"max_tokens": 10}', 10),
        ("/v1/messages", '{"max_completion_tokens": 1}', 40_000),
        ("/v1/responses", '{"max_output_tokens": 10}', 10),
        ("/V1/Responses", '{"max_tokens": 1}', 40_000),
        ("/v1/responses", '{"max_tokens": 9000}', 40_000),
        ("/v1/other", '{"max_output_tokens": 10}', 10),
    ],
)
def test_output_is_bounded_only_by_a_limit_that_the_format_honours(path, body, written):
    assert bound(body, path) == (len(body), written)


def test_a_limit_in_the_query_string_lowers_nothing():
    assert bound("{}", query=b"max_tokens=1") == (2, 40_000)


@pytest.mark.parametrize(
    ("body", "unseen"),
    [
        ('{"previous_response_id": "r1"}', 128_000),
        (r'{"previous\u005fresponse_\u0069d": "r1"}', 128_000),
        ('{"messages": [{"content": [{"image_url": {"url": "a"}}]}]}', 50_000),
        ('{"messages": [{"content": [{"video_url": {"url": "a"}}]}]}', 128_000),
        ('{"tools": [{"type": "web_search_preview"}]}', 128_000),
        ('{"previous_response_id": null}', 0),
        (json.dumps({"input": 'Explain {"image_url": 1}'}), 0),
    ],
)
def test_input_that_a_request_only_points_at_is_held_too(body, unseen):
    assert bound(body)[0] == len(body) + unseen


def test_input_is_held_up_to_the_context_length():
    assert bound('{"file_id": "f"}', rates=TokenPrices(input="1", output="2", context="8000"))[0] == 8000


@pytest.mark.parametrize(
    ("usage", "used"),
    [
        ({"prompt_tokens": 5, "completion_tokens": 7, "total_tokens": 12}, (5, 7)),
        ({"prompt_tokens": 5, "completion_tokens": 7, "total_tokens": 112}, (5, 107)),
        ({"prompt_tokens": None, "input_tokens": 5, "output_tokens": 7}, (5, 7)),
        ({"input_tokens": 0, "output_tokens": 7, "cache_read_input_tokens": 90}, (90, 7)),
        ({"prompt_tokens": 95, "completion_tokens": 7, "cache_read_input_tokens": 90}, (95, 7)),
        ({"input_tokens": 5, "output_tokens": 7, "iterations": [{"type": "message", "input_tokens": 5}]}, (5, 7)),
        ({"input_tokens": 5, "output_tokens": 7, "iterations": [{"type": "compaction", "output_tokens": 3}]}, (5, 10)),
        ({"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0}, None),
        ({"total_tokens": 12}, None),
        ({"prompt_tokens": 5}, None),
    ],
)
def test_usage_counts_only_if_it_is_whole(usage, used):
    assert tokens_used(usage, writes=True) == used


@PROVIDERS
async def test_overlapping_chats_cannot_pass_a_budget(rig, provider):
    release = asyncio.Event()

    async def slowly(scope, receive, send):
        await release.wait()
        await box(scope, receive, send)

    box = await scripted(rig, provider, slowly, output_tokens=10_000)
    gateway = await rig.gateway(policy(provider, limit="1.5"))
    calls = [asyncio.create_task(chat(gateway, "large", max_tokens=10_000)) for _ in range(50)]
    await until(lambda: sum(call.done() for call in calls) >= 46)
    release.set()
    assert Counter(map(reason, await asyncio.gather(*calls))) == {(200, None): 4, (402, "team_budget"): 46}
    assert Decimal("1.2") < await spent(gateway) == box.billed < Decimal("1.5")


@PROVIDERS
async def test_every_format_settles_at_the_bill(rig, provider):
    more = {"responses_stream_usage": True} if provider == "apertis" else {}
    box = await rig.sandbox(provider, stream_usage="standard", **more)
    gateway = await rig.gateway(policy(provider))
    for path in (CHAT, "/v1/messages", "/v1/responses"):
        for stream in (False, True):
            before = box.billed
            await chat(gateway, "large", path, stream=stream, stream_options={"include_usage": True}, n=2)
            assert await spent(gateway) == box.billed > before


@PROVIDERS
async def test_a_model_with_no_price_is_refused_until_the_policy_has_one(rig, provider):
    box = await rig.sandbox(provider)
    gateway = await rig.gateway(policy(provider))
    model = {"apertis": "unpriced", "faces": "ada@unpriced"}[provider]
    reply = await chat(gateway, model)
    assert reason(reply) == (403, "denied")
    assert "No price is known" in reply.text
    assert reason(await chat(gateway, None)) == (400, "bad_request")
    assert box.count("POST", "*") == 0
    await rig.edit(gateway, policy(provider, "operations: {chat: {cost: {by: model, prices: {unpriced: 1}}}}"))
    await chat(gateway, model)
    assert box.count("POST", "*") == 1


async def test_the_policy_overrides_one_live_price_and_keeps_the_rest(rig):
    await rig.sandbox("apertis")
    prices = "{large: {per_million_tokens: {input: 1000, output: 0}}}"
    gateway = await rig.gateway(policy("apertis", f"operations: {{chat: {{cost: {{by: model, prices: {prices}}}}}}}"))
    assert cost(await chat(gateway, "large")) == Decimal("0.009")
    assert cost(await chat(gateway, "small")) == SMALL_CHAT
    assert reason(await chat(gateway, "unpriced")) == (403, "denied")


@PROVIDERS
async def test_chats_wait_for_a_price_table(rig, provider):
    box = await rig.sandbox(provider)
    box.fail(path={"apertis": "/v1/models", "faces": "/v1/billing/llm-costs"}[provider], status=500)
    gateway = await rig.gateway(policy(provider))
    assert reason(await chat(gateway)) == (503, "balance_unavailable")
    await rig.clock.advance(3)
    assert cost(await chat(gateway)) == box.billed


async def test_with_no_known_maximum_the_default_is_added_as_the_limit(rig):
    box = await rig.sandbox("apertis", output_tokens=1000)
    gateway = await rig.gateway(policy("apertis", "tokens: {default_output: 10}", limit="0.001"))
    assert cost(reply := await chat(gateway)) == await spent(gateway) == box.billed < Decimal("0.001")
    assert reply.headers["x-creditgate-output-limit"] == "10"


async def test_a_broken_stream_keeps_its_hold(rig):
    box = await rig.sandbox("faces")
    gateway = await rig.gateway(policy("faces"))
    box.fail(method="POST", drop="midway")
    with pytest.raises(Exception, match="incomplete"):
        await chat(gateway, path="/v1/messages", stream=True)
    assert await spent(gateway) > box.billed > 0


async def test_events_pass_unbuffered_and_in_bounded_memory(rig):
    first_seen = asyncio.Event()

    async def events():
        yield b"data: {}\n\n"
        await first_seen.wait()
        yield b'data: {"text": "'
        for _ in range(400):
            yield b"x" * 50_000
        yield b'"}\n\ndata: {"usage": {"prompt_tokens": 9, "completion_tokens": 20}}\n\n'

    await scripted(rig, "apertis", StreamingResponse(events(), media_type="text/event-stream"))
    gateway = await rig.gateway(policy("apertis"))
    body = {"model": "small", "messages": MESSAGES, "stream": True}
    headers = [f"{name}: {value}".encode() for name, value in BEARER.items()]
    async with connection(gateway.url) as (reader, writer):  # not httpx, which would queue megabytes of its own
        writer.write(request(b"POST " + CHAT.encode(), *headers, body=json.dumps(body).encode()))
        got, first = await read(reader), chunk(b"data: {}\n\n")
        assert (got.status, await reader.readexactly(len(first))) == (200, first)
        [held] = got.all(b"x-creditgate-cost")
        assert await figures(gateway) == (0, Decimal(held.decode()))
        tracemalloc.start()
        try:
            first_seen.set()
            received = 0
            while size := int(await reader.readline(), 16):  # which raises if the stream breaks off
                received += len(await reader.readexactly(size))
                await reader.readline()
            assert received > 20_000_000
            assert tracemalloc.get_traced_memory()[1] < 8_000_000
        finally:
            tracemalloc.stop()
    assert await spent(gateway) == SMALL_CHAT


@pytest.mark.parametrize("inputs", [["word " * 500] * 1000, [[12345] * 2000] * 500], ids=["texts", "token ids"])
async def test_a_large_batch_of_embeddings_is_priced_and_forwarded(rig, inputs):
    upstream = Scripted('{"usage": {"total_tokens": 1000}}')
    await scripted(rig, "apertis", upstream)
    gateway = await rig.gateway(policy("apertis"))
    assert cost(await post(gateway, "/v1/embeddings", input=inputs, model="embed")) == Decimal("0.0001")


def test_a_reference_is_noticed_wherever_a_large_body_is_cut():
    body = b'{"a": "%s", "previous\\u005fresponse_id"  : "r"}' % (b"x" * 70_000)
    for cut in range(len(body) - 45, len(body)):
        for text, expected in ((body, True), (body.replace(b'"r"', b"null"), False)):
            reader = FieldReader(frozenset(), [b"application/json"], references=True)
            reader.feed(text[:cut])
            reader.feed(text[cut:])
            assert reader.finish(b"").has_references is expected
