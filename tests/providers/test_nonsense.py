"""No negative, NaN, huge, boolean or worded quantity, in a request or a reply, gives a budget anything back."""

from decimal import Decimal
from itertools import cycle, product

import pytest
import respx

from gateway.documents import parse_json
from gateway.pricing.token_counts import tokens_used
from tests.providers.support import ANY_PROVIDER, CHAT, Scripted, chat, cost, policy, post, scripted, spent
from tests.support.rig import reason

pytestmark = pytest.mark.anyio

NONSENSE = ["-5", "-0.5", '"-5"', "NaN", '"NaN"', "Infinity", "-Infinity", "1e400", "9" * 40, "true", '"many"', "[1]"]
HEADERS = ANY_PROVIDER | {"content-type": "application/json"}
GENERIC = """profile: generic, cost_header: x-cost,
    operations: {chat: {route: POST /v1/chat/completions, cost: {per_million_tokens: {input: 1, output: 2}}}}"""
COUNTS = ("prompt_tokens", "completion_tokens", "total_tokens", "cache_read_input_tokens")
LLMS = pytest.mark.parametrize("provider", ["apertis", "faces", "generic"])


def usage(name, value):
    return f'{{"usage": {{"prompt_tokens": 1, "completion_tokens": 1, "{name}": {value}}}}}'


def test_in_any_token_count_spoils_them_all():
    for name, value in product(COUNTS, [*NONSENSE, '"5"', "1.5", "false"]):
        assert tokens_used(parse_json(usage(name, value).encode())["usage"], writes=True) is None


@pytest.mark.parametrize(
    ("before", "beside"), [(b"", b"1"), (b"\xef\xbb\xbf", b"1"), (b"", b"NaN"), (b"", b'"\xff"'), (b"", b'"\\ud800"')]
)
def test_numbers_are_read_exactly_whatever_stands_beside_them(before, beside):
    document = parse_json(before + b'{"other": %s, "cost": 0.1000000000000000000001, "n": %d}' % (beside, 10**30 + 1))
    assert (document["cost"], document["n"]) == (Decimal("0.1000000000000000000001"), 10**30 + 1)


async def opened(rig, provider, reply):
    if provider == "generic":
        await rig.serve(reply, provider)
    else:
        await scripted(rig, provider, reply)
    return await rig.gateway(policy(provider, " ".join(GENERIC.split()) if provider == "generic" else "", 10_000))


@LLMS
async def test_in_a_chat_request(rig, provider):
    gateway = await opened(rig, provider, upstream := Scripted())
    names = "max_tokens", "max_completion_tokens", "max_output_tokens", "n", "best_of"
    for name, value in product(names, [*NONSENSE, "1.5", "false"]):
        body = f'{{"model": "small", "{name}": {value}}}'
        assert reason(await gateway.client.post(CHAT, content=body, headers=HEADERS)) == (400, "bad_request"), body
    assert reason(await chat(gateway, max_tokens=10**9, n=10**9)) == (400, "bad_request")
    assert (upstream.calls, await spent(gateway)) == (0, 0)


@LLMS
@pytest.mark.parametrize(
    ("kind", "frame"), [("application/json", "%s"), ("text/event-stream", "data: %s\n\n")], ids=["plain", "streamed"]
)
async def test_in_a_reply_leaves_the_hold_standing(rig, provider, kind, frame):
    gateway = await opened(rig, provider, upstream := Scripted(kind=kind))
    held = cost(await chat(gateway))
    for value, name in zip(NONSENSE, cycle(COUNTS)):
        upstream.headers = dict.fromkeys(("x-cost", "x-faces-cost-usd"), value.strip('"'))
        upstream.body = frame % usage(name, value)
        await chat(gateway)
    assert await spent(gateway) == held * upstream.calls > 0


async def test_in_the_record_at_apertis(rig):
    gateway = await opened(rig, "apertis", upstream := Scripted())
    with respx.mock as mock:
        records = mock.get(path__startswith="/v1/requests/")
        mock.route(host="127.0.0.1").pass_through()
        for number, value in enumerate(NONSENSE):
            upstream.headers = {"x-apertis-request-id": f"r{number}"}
            records.respond(text=f'{{"data": {{"total_charged_usd": {value}}}}}')
            held = cost(await chat(gateway))
            await rig.clock.advance(0.5)
        assert len({call.request.url for call in records.calls}) == len(NONSENSE)
    assert await spent(gateway) == held * len(NONSENSE)


@pytest.mark.parametrize(
    ("provider", "route", "path", "shape"),
    [
        ("apertis", "/v1/dashboard/billing/credits", CHAT, '{"payg": {"account_credits": %s}}'),
        ("faces", "/v1/billing/balance", CHAT, '{"balance_usd": %s}'),
        ("agenthuman", "/v1/usage", "/v1/sessions", '{"usage": {"total_remaining": %s}}'),
        ("agenthuman", "/v1/usage", "/v1/sessions", '{"usage": {"total_remaining": 1, "active_minutes": %s}}'),
        ("bithuman", "/v2/credit-summaries", "/v1/dynamics/generate", '{"data": {"balance": %s}}'),
    ],
)
async def test_in_a_balance_buys_nothing(rig, provider, route, path, shape):
    box = await rig.sandbox(provider)
    gateway = await rig.gateway(policy(provider, "balance: {every: 1s, ttl: 0s, max_stale: 0s}", 10_000))
    with respx.mock as mock:
        balance = mock.get(path=route)
        mock.route(host="127.0.0.1").pass_through()
        for value in NONSENSE:
            balance.respond(text=shape % value)
            reply = await post(gateway, path, model="small")
            assert reason(reply) in ((402, "account_balance"), (503, "balance_unavailable")), value
            await rig.clock.advance(1)
        assert balance.call_count == len(NONSENSE)
    assert box.count("POST", "*") == 0


@pytest.mark.parametrize(
    ("provider", "start", "sessions", "shape", "charge"),
    [
        ("agenthuman", "/v1/sessions", "/v1/sessions", '{"session": {"session_id": "ID", "duration": X}}', 1),
        (
            "bithuman",
            "/v1/runtime-tokens/request",
            "/v1/runtime-sessions",
            '{"session_id": "ID", "credits": X, "billed_seconds": X}',
            Decimal("0.1"),
        ),
    ],
)
async def test_in_a_session_is_replaced_by_the_time_that_passed(rig, provider, start, sessions, shape, charge):
    gateway = await opened(rig, provider, upstream := Scripted())
    for number, value in enumerate(NONSENSE):
        upstream.body = shape.replace("ID", f"s{number}").replace("X", value)
        await post(gateway, start, mode="cpu", model="essence", room_name=f"room-{number}")
    await rig.clock.advance(3)
    for number, value in enumerate(NONSENSE):
        upstream.body = shape.replace("X", value)
        await post(gateway, f"{sessions}/s{number}/end")
    assert await spent(gateway) == charge * len(NONSENSE)


async def test_in_a_meter_beat_takes_nothing_back(rig):
    gateway = await opened(rig, "bithuman", Scripted())
    for number, value in enumerate(["600", *NONSENSE]):
        body = f'{{"session_id": "s", "seq": {number}, "product": "essence-1", "served_s": {value}}}'
        await gateway.client.post("/v1/meter/beats", content=body, headers=HEADERS)
        assert await spent(gateway) >= 10
