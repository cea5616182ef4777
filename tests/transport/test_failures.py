"""Providers that fail, and callers that leave."""

import asyncio
from decimal import Decimal

import httpx
import pytest

from tests.support.rig import reason, until
from tests.support.wire import (
    AUTH,
    CHUNKED,
    CLOSE,
    HANG,
    chunk,
    connection,
    ended,
    exchange,
    head,
    read,
    reply,
    request,
)

pytestmark = pytest.mark.anyio

EVENTS = head(200, CHUNKED, b"content-type: text/event-stream")


async def test_after_a_mix_of_outcomes_nothing_is_still_held(start, wire, books):
    gateway = await start("timeout: 1s", budget=10_000)
    outcomes = [reply(200), reply(400), reply(402), reply(500), reply(502), reply(504), CLOSE, HANG]
    wire.answer(*outcomes * 3)
    await asyncio.gather(*(gateway.client.post("/paid") for _ in range(24)))
    assert len(wire.requests) == 24
    assert await books(gateway) == (18 * 250, ["uncertain"] * 15)


async def test_a_provider_that_hangs_gets_one_post(start, wire, books):
    gateway = await start("timeout: 0.5s")
    wire.answer(HANG)
    got = await gateway.client.post("/paid")
    assert (reason(got), got.headers["x-creditgate-cost"], len(wire.requests)) == ((504, "upstream_timeout"), "250", 1)
    assert await books(gateway) == (250, ["uncertain"])
    await until(lambda: not wire.open)


async def test_anything_short_of_a_valid_head_is_a_502(start, wire, books):
    gateway = await start(budget=10_000)
    heads = [b"", b"HTTP/1.1 200 OK\r\n", b"HTTP/1.1 200 OK\r\nx-cut: sho", b"SSH-2.0\r\n\r\n", head(100), reply(999)]
    heads += [head(101), head(200, b"content-length: many"), reply(200, b"{}", b"x-long: " + b"x" * 70_000)]
    for sent in heads:
        wire.answer([sent, CLOSE])
        assert reason(await gateway.client.post("/paid")) == (502, "upstream_unreachable"), sent[:40]
    assert await books(gateway) == (250 * len(heads), ["uncertain"] * len(heads))


@pytest.mark.parametrize(
    "answer",
    [
        [EVENTS + chunk(b"early"), CLOSE],
        [EVENTS + chunk(b"early"), HANG],
        [EVENTS + chunk(b"early") + b"5\r\n", CLOSE],
        [head(200, b"content-length: 100") + b"early", CLOSE],
        [head(200, b"content-length: 100000") + b"early", CLOSE],
    ],
    ids=["closed", "silent", "inside a chunk", "short", "short and large"],
)
async def test_a_reply_that_breaks_off_is_charged_and_seen_to_be_broken(start, wire, books, answer):
    gateway = await start("timeout: 0.5s")
    wire.answer(answer)
    seen = bytearray()
    async with gateway.client.stream("POST", "/once") as got:
        with pytest.raises(httpx.RemoteProtocolError):  # noqa: PT012
            async for data in got.aiter_raw():
                seen += data
    assert (got.status_code, seen, len(wire.requests)) == (200, b"early", 1)
    assert await books(gateway) == (250, [])


async def test_a_stream_that_turns_to_nonsense_breaks_off(start, wire, books):
    gateway = await start("timeout: 0.5s")
    begun = asyncio.Event()
    wire.answer([EVENTS + chunk(b"early"), begun, b"no chunk\r\n", HANG])
    async with connection(gateway.url) as (reader, writer):
        writer.write(request(b"POST /paid", AUTH))
        await reader.readuntil(b"early\r\n")
        begun.set()
        assert await ended(reader) == b""
    assert await books(gateway) == (250, [])


@pytest.mark.parametrize(("status", "spent"), [(200, 250), (400, 0)])
async def test_a_caller_that_hangs_up_changes_nothing(start, wire, books, status, spent):
    gateway = await start()
    left = asyncio.Event()
    wire.answer([left, reply(status)])
    async with connection(gateway.url) as (_, writer):
        writer.write(request(b"POST /paid", AUTH))
        await until(lambda: wire.requests)
    await until(lambda: not gateway.server.server_state.connections)
    left.set()
    assert (await books(gateway), len(wire.requests)) == ((spent, []), 1)


async def test_an_abandoned_stream_is_read_on_for_its_token_count(start, wire, books):
    gateway = await start()
    left = asyncio.Event()
    usage = b'data: {"usage": {"prompt_tokens": 5, "completion_tokens": 2}}\n\n'
    wire.answer([EVENTS, left, chunk(usage), chunk(b"")])
    async with connection(gateway.url) as (reader, writer):
        writer.write(request(b"POST /chat", AUTH, body=b"{}"))
        await read(reader)
    await until(lambda: not gateway.server.server_state.connections)
    left.set()
    assert await books(gateway) == (Decimal("0.007"), [])


async def test_half_a_request_is_neither_forwarded_nor_charged(start, wire, books):
    gateway = await start()
    async with connection(gateway.url) as (_, writer):
        writer.write(request(b"POST /paid", AUTH, body=b"x" * 400_000)[:-1])
        await until(lambda: gateway.server.server_state.tasks)
    assert (await books(gateway), wire.requests) == ((0, []), [])


@pytest.mark.parametrize(("path", "cost"), [(b"/free", 0), (b"/paid", 250)])
async def test_hundreds_of_aborted_replies_leak_no_connection(start, wire, books, path, cost):
    gateway = await start(budget=100_000)
    wire.answer([EVENTS, chunk(b"early"), HANG])

    async def abort():
        async with connection(gateway.url) as (reader, writer):
            writer.write(request(b"POST " + path, AUTH))
            await reader.readuntil(b"early")

    for _ in range(2):
        await asyncio.gather(*(abort() for _ in range(100)))
    await until(lambda: not wire.open)
    assert await books(gateway) == (200 * cost, [])
    wire.answer(reply())
    assert (await gateway.client.post("/paid")).status_code == 200


@pytest.mark.parametrize("size", [100_000, 300_000, 30_000_000])
async def test_a_refusal_of_an_unread_upload_passes_and_its_connection_is_not_reused(rig, start, books, size):
    heads, writers = [], []

    async def refuse_unread(reader, writer):
        writers.append(writer)
        heads.append(await read(reader, body=False))
        writer.write(reply(413, b"too big"))

    async with await asyncio.start_server(refuse_unread, "127.0.0.1", 0) as provider:
        rig.urls["wire"] = f"http://127.0.0.1:{provider.sockets[0].getsockname()[1]}"
        gateway = await start()
        for _ in range(2):
            got = await exchange(gateway.url, request(b"POST /paid", AUTH, body=b"x" * size))
            assert (got.status, got.body) == (413, b"too big")
        assert (len(heads), await books(gateway)) == (2, (0, []))
        for writer in writers:
            writer.transport.abort()


@pytest.mark.parametrize("stray", [reply(200, b"stray"), reply(408), head(200, CHUNKED)])
async def test_a_reply_that_nobody_asked_for_reaches_no_caller(start, wire, stray):
    gateway, writers = await start(), []

    async def keep(writer):
        writers.append(writer)

    wire.answer([reply(200, b"first"), keep], reply(200, b"second"), reply(200, b"third"))
    assert (await gateway.client.post("/paid")).text == "first"
    writers[0].write(stray)
    await gateway.client.get("/_gateway/health")  # by which time it has arrived
    assert [(await gateway.client.post("/paid")).text for _ in range(2)] == ["second", "third"]
