"""Large, slow, endless and numerous requests."""

import asyncio
import gc
import sys
import tempfile
from types import SimpleNamespace

import pytest

from gateway import CostGuardMiddleware, create_app
from gateway.admin.metrics import Metrics
from gateway.server.connection import STALL_SECONDS
from gateway.server.listener import Server, listen, url_of
from gateway.transport import body
from tests.support.rig import reason, until
from tests.support.wire import (
    AUTH,
    CHUNKED,
    HANG,
    chunk,
    connection,
    ended,
    exchange,
    head,
    policy,
    read,
    reply,
    request,
)

pytestmark = pytest.mark.anyio


def look(gateway, times):
    """Each look stands for a second. Returns whether any caller is still connected."""
    for _ in range(times):
        gateway.server.drop_stalled()
    return any(not caller.transport.is_closing() for caller in gateway.server.server_state.connections)


async def arrived(gateway, size):
    await until(lambda: [caller._received for caller in gateway.server.server_state.connections] == [size])
    await asyncio.sleep(0)


@pytest.mark.parametrize("path", [b"/free", b"/paid"])
async def test_a_body_declared_too_large_is_refused_before_it_is_sent(start, wire, path):
    gateway = await start()
    for length in (b"150000001", b"0" * 5000 + b"150000001"):
        got = await exchange(gateway.url, request(b"POST " + path, AUTH, b"content-length: " + length))
        assert (got.status, got.all(b"x-creditgate-reason"), wire.requests) == (413, [b"too_large"], [])


async def test_an_undeclared_body_is_refused_as_it_passes_the_limit(start, wire, monkeypatch):
    monkeypatch.setattr(body, "LARGEST", 1_000_000)
    gateway = await start()
    opening = request(b"POST /free", AUTH, CHUNKED) + chunk(bytes(1_000_000))
    assert (await exchange(gateway.url, opening + chunk(b""))).status == 200
    assert (await exchange(gateway.url, opening + chunk(b"x"))).status == 413
    await until(lambda: body.Body._kept == [0])


@pytest.mark.parametrize("opener", [b"[", b'{"a":'])
@pytest.mark.parametrize("depth", [201, 500_000])
async def test_absurd_nesting_is_a_400(start, wire, opener, depth):
    gateway = await start()
    nested = opener * depth + b"1" + (b"]" if opener == b"[" else b"}") * depth
    assert (reason(await gateway.client.post("/paid", content=nested)), wire.requests) == ((400, "bad_request"), [])


async def test_without_room_on_disk_only_large_bodies_are_shed(start, monkeypatch, tmp_path):
    gateway = await start()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert reason(await gateway.client.post("/paid", content=bytes(300_000))) == (503, "overloaded")
    assert reason(await gateway.client.post("/paid", content=bytes(200_000))) == (200, None)


async def test_overload_is_shed_and_health_still_answers(start, wire, books, monkeypatch):
    monkeypatch.setattr("gateway.pipeline.services.MOST_IN_FLIGHT", 3)
    gateway = await start()
    done = asyncio.Event()
    wire.answer([done, reply()])
    busy = asyncio.gather(*(gateway.client.post("/paid") for _ in range(3)))
    await until(lambda: len(wire.requests) == 3)
    for path in ("/free", "/paid"):
        shed = await gateway.client.post(path)
        assert (reason(shed), shed.headers["retry-after"]) == ((503, "overloaded"), "1")
    assert (await gateway.client.get("/_gateway/health")).status_code == 200
    done.set()
    await busy
    assert (await gateway.client.post("/paid")).status_code == 200
    assert await books(gateway) == (1000, [])


@pytest.mark.parametrize(
    ("opening", "drip", "survives"),
    [
        (b"", b"", False),
        (b"GET /free HTTP/1.1\r\nx-slow: ", b"x", False),
        (request(b"POST /paid", AUTH, b"content-length: 999999"), b"x", False),
        (request(b"POST /paid", AUTH, b"content-length: 999999"), b"x" * 2048, True),
    ],
    ids=["silent", "dripping a head", "dripping a body", "uploading slowly"],
)
async def test_a_caller_that_stalls_while_sending_is_dropped(start, wire, opening, drip, survives):
    gateway = await start()
    async with connection(gateway.url) as (_, writer):
        writer.write(opening)
        for second in range(1, STALL_SECONDS + 2):
            writer.write(drip)
            await arrived(gateway, len(opening) + second * len(drip))
            assert look(gateway, 1) == (survives or second <= STALL_SECONDS)
    assert wire.requests == []


async def test_a_stalled_caller_does_not_hold_up_a_drain(rig, wire):
    rig.write_policy(policy())
    server = Server(create_app(rig.policy_file, store=rig.store, clock=rig.clock), drain=600)
    await server.start(listener := listen("127.0.0.1", 0, ""))
    async with connection(url_of(listener)) as (reader, writer):
        writer.write(request(b"POST /paid", AUTH, b"content-length: 9", b"expect: 100-continue"))
        await read(reader)
        for _ in range(STALL_SECONDS):
            server.drop_stalled()
        await server.stop()


async def test_a_caller_waiting_for_the_provider_is_never_dropped(start, wire):
    gateway = await start()
    wire.answer(HANG)
    async with connection(gateway.url) as (_, writer):
        writer.write(request(b"POST /paid", AUTH, body=b"{}"))
        await until(lambda: wire.requests)
        assert look(gateway, 1000)


async def test_a_caller_that_stops_reading_holds_the_provider_back_and_is_dropped(start, wire, books):
    gateway = await start()
    written = []

    async def flood(writer):
        while len(written) < 200:
            writer.write(chunk(bytes(1_000_000)))
            written.append(await writer.drain())

    wire.answer([head(200, CHUNKED), flood])
    async with connection(gateway.url) as (_, writer):
        writer.write(request(b"POST /paid", AUTH))
        await until(lambda: written and not look(gateway, STALL_SECONDS + 1))
        await until(lambda: not wire.open)
    assert len(written) < 100
    assert await books(gateway) == (250, [])


@pytest.mark.parametrize(
    "opening",
    [
        b"GET /free HTTP/1.1\r\nx-endless: ",
        request(b"POST /free", AUTH, CHUNKED) + b"0\r\nx-endless: ",
        request(b"POST /free", b"content-length: 1000000") + bytes(1_000_000) + b"GET /free HTTP/1.1\r\nx-endless: ",
        request(b"GET /free", AUTH) * 200,
    ],
    ids=["head", "trailer", "head after a refused upload", "pipeline"],
)
async def test_nothing_piles_up_in_the_parser(start, wire, opening):
    gateway = await start()
    wire.answer(HANG)
    async with connection(gateway.url) as (reader, writer):
        writer.write(opening + b"x" * (0 if opening.endswith(b"\n") else 1_000_000))
        await asyncio.wait_for(ended(reader), 10)  # sooner than a stall


async def test_pipelined_requests_are_answered_in_order(start, wire):
    gateway = await start()
    wire.answer(*(reply(200, b"%d" % number) for number in range(5)))
    async with connection(gateway.url) as (reader, writer):
        writer.write(request(b"POST /free", AUTH, body=b"{}") * 5)
        assert b"".join([(await read(reader)).body for _ in range(5)]) == b"01234"


@pytest.mark.parametrize(("secret", "calls"), [(True, 100_000), (False, 6000)], ids=["gateway keys", "own secrets"])
async def test_made_up_keys_and_paths_leave_memory_and_metric_labels_bounded(rig, wire, monkeypatch, secret, calls):
    monkeypatch.setattr("gateway.pipeline.decision_log.log", SimpleNamespace(info=lambda *_, **__: None))
    statuses = set()

    async def provider(scope, receive, send):
        await send({"type": "http.response.start", "status": 401})
        await send({"type": "http.response.body", "body": b"{}"})

    async def receive():
        return {"type": "http.request"}

    async def send(message):
        statuses.add(message.get("status"))

    async def flood(numbers):
        for number in numbers:
            path, key = f"/{('made-up', 'free', 'poll')[number % 3]}/{number}", b"Bearer made-up-%d" % number
            scope = {"type": "http", "method": "GET", "path": path, "query_string": b""}
            await app(scope | {"headers": [(b"authorization", key)]}, receive, send)
        await asyncio.sleep(0)  # The last few calls are logged on the loop's next turn.
        gc.collect()
        return sys.getallocatedblocks()

    rig.write_policy(policy(secret=secret))
    app = CostGuardMiddleware(provider, rig.policy_file, store=rig.store, clock=rig.clock)
    metrics = Metrics(await app.start())
    try:
        full = await flood(range(3000))  # every cache has by now reached its bound
        assert await flood(range(3000, calls)) - full < 2000
        series = (await metrics.render()).decode()
    finally:
        await app.stop()
    assert statuses == {401, None}
    assert "made-up" not in series
    counts = [float(line.split()[-1]) for line in series.splitlines() if line.startswith("creditgate_decisions_total")]
    assert (len(counts), sum(counts)) == (3, calls)


async def test_an_idle_connection_is_kept_for_a_while_and_then_closed(start):
    gateway = await start()
    async with connection(gateway.url) as (reader, writer):
        for _ in range(2):
            writer.write(request(b"GET /free", AUTH))
            assert (await read(reader)).status == 200
            assert look(gateway, STALL_SECONDS - 2)
        assert not look(gateway, 3)
        assert await reader.read() == b""
