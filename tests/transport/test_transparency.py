"""A client cannot tell the gateway from the provider, nor the provider the gateway from a client."""

import asyncio
import gzip
from decimal import Decimal

import pytest

from tests.support.rig import SECRET
from tests.support.wire import AUTH, CHUNKED, CLOSE, Wire, chunk, connection, exchange, head, read, reply, request

pytestmark = pytest.mark.anyio

VALUES = [b"one", b"two", "Zoë 日本".encode(), "Zoë".encode("latin-1"), b"\xff\xfe", b"a\tb", b"x" * 20_000]


async def test_every_status_passes_with_its_body(start, wire):
    gateway = await start("retry: {attempts: 1}")
    for status in (200, 201, 206, 299, 400, 401, 402, 404, 418, 429, 500, 502, 503, 504, 599):
        wire.answer(reply(status, b"as it was"))
        got = await exchange(gateway.url, request(b"GET /free", AUTH))
        added = [(b"x-should-retry", b"false")] if status == 402 else []
        assert (got.status, got.headers, got.body) == (status, [(b"content-length", b"9"), *added], b"as it was")


@pytest.mark.parametrize("values", [VALUES[:3], VALUES], ids=["utf-8", "any bytes"])
async def test_repeated_and_non_ascii_headers_pass_both_ways_in_order(start, wire, values):
    gateway = await start()
    headers = [b"%s: %s" % (name, value) for value in values for name in (b"x-note", b"set-cookie")]
    wire.answer(reply(200, b"", *headers))
    got = await exchange(gateway.url, request(b"POST /free", AUTH, *headers, body=b"hello"))
    for message in (got, *wire.requests):
        assert message.all(b"x-note") == message.all(b"set-cookie") == values
    assert wire.requests[0].body == b"hello"


async def test_the_query_string_is_never_rewritten(start, wire):
    gateway = await start()
    for query in (b"a=1&a=2&b", b"q=a+b%20c%2fd%2F", b"x=%zz%&&=", b"u=http://a/../b?c", b'j={"a":[1]}|^`', b"%7e=%FF"):
        await exchange(gateway.url, request(b"GET /free/x?" + query, AUTH))
        assert wire.requests[-1].line == b"GET /free/x?%s HTTP/1.1" % query


async def test_nothing_is_added_and_no_cookie_is_kept(start, wire):
    gateway = await start(secret=False)
    wire.answer(reply(200, b"{}", b"set-cookie: account=first"))
    for _ in range(2):
        got = await exchange(gateway.url, request(b"POST /free", AUTH, body=b"hello"))
        assert [name for name, _ in got.headers] == [b"set-cookie", b"content-length"]
        assert sorted(name for name, _ in wire.requests[-1].headers) == [b"authorization", b"content-length", b"host"]


async def test_hop_by_hop_headers_stop_at_the_gateway(start, wire):
    gateway = await start()
    hops = b"keep-alive: 5", b"te: trailers", b"proxy-authorization: x", b"proxy-authenticate: y", b"x-hop: 1"
    wire.answer(reply(200, b"{}", b"Connection: X-Hop", *hops, b"x-kept: 1"))
    named = b"connection: x-hop, authorization, content-type"  # the last two are not the caller's to remove
    got = await exchange(gateway.url, request(b"GET /free", AUTH, named, *hops, b"content-type: a/b"))
    assert [name for name, _ in got.headers] == [b"x-kept", b"content-length"]
    assert wire.requests[0].headers[1:] == [(b"authorization", f"Bearer {SECRET}".encode()), (b"content-type", b"a/b")]


@pytest.mark.parametrize(("method", "status"), [(b"HEAD", 200), (b"GET", 204), (b"GET", 304)])
async def test_a_reply_without_a_body_leaves_the_connection_usable(start, wire, method, status):
    gateway = await start()
    async with connection(gateway.url) as (reader, writer):
        for length in ([], [b"content-length: 0" if status == 204 else b"content-length: 12"], []):
            wire.answer(head(status, b"etag: 7", *length))
            writer.write(request(method + b" /free", AUTH))
            got = await read(reader, body=False)
            assert (got.line[:12], got.all(b"etag")) == (b"HTTP/1.1 %d" % status, [b"7"])
            assert got.all(b"content-length") == ([b"12"] if length and method == b"HEAD" else [])


async def test_a_redirect_is_handed_back_and_never_followed(start, wire):
    gateway = await start()
    for count, status in enumerate((301, 302, 303, 307, 308), 1):
        wire.answer(reply(status, b"", b"location: /free/elsewhere"))
        got = await gateway.client.get("/free")
        assert (got.status_code, got.headers["location"], len(wire.requests)) == (status, "/free/elsewhere", count)


@pytest.mark.parametrize("path", [b"/free", b"/paid"])
async def test_compressed_bodies_pass_byte_for_byte(start, wire, path):
    gateway = await start()
    packed = gzip.compress(b'{"text": "%s"}' % (b"so " * 500_000))
    for encoding, body in ((b"gzip", packed), (b"br", b"opaque"), (b"gzip", b"not gzip at all")):
        coded = b"content-encoding: " + encoding
        wire.answer(reply(200, body, coded))
        got = await exchange(gateway.url, request(b"POST " + path, AUTH, coded, body=body))
        for message in (got, wire.requests[-1]):
            assert (message.all(b"content-encoding"), message.body) == ([encoding], body)


async def test_the_cost_is_read_from_a_gzipped_reply(start, wire, books):
    gateway = await start()
    packed = gzip.compress(b'{"usage": {"prompt_tokens": 100, "completion_tokens": 23}}')
    wire.answer(reply(200, packed, b"content-encoding: gzip"))
    offer = b"accept-encoding: br, GZIP;q=0.5, zstd"
    got = await exchange(gateway.url, request(b"POST /chat", AUTH, offer, body=b'{"max_tokens": 500}'))
    assert (got.body, got.all(b"x-creditgate-cost")) == (packed, [b"0.123"])
    assert wire.requests[0].all(b"accept-encoding") == [b"GZIP;q=0.5"]
    assert await books(gateway) == (Decimal("0.123"), [])


@pytest.mark.parametrize("path", ["/free", "/paid"])
async def test_a_reply_streams_as_it_arrives(start, wire, path):
    gateway = await start()
    gates = [asyncio.Event() for _ in range(3)]
    steps = [step for at, gate in enumerate(gates) for step in (gate, chunk(b"data: %d\n\n" % at))]
    wire.answer([head(200, CHUNKED, b"content-type: text/event-stream"), *steps, chunk(b"")])
    async with gateway.client.stream("POST", path) as got:
        arriving = got.aiter_raw()
        for at, gate in enumerate(gates):
            gate.set()
            assert await anext(arriving) == b"data: %d\n\n" % at
        assert [rest async for rest in arriving] == []


async def test_a_reply_may_follow_early_hints_and_end_with_its_connection(start, wire):
    gateway = await start()
    wire.answer([head(103, b"link: </a>"), head(200), b"to the end", CLOSE])
    assert (await gateway.client.get("/free")).content == b"to the end"


@pytest.mark.parametrize("size", [5, 700_000])
@pytest.mark.parametrize("offer", [[], [b"connection: upgrade", b"upgrade: h2c"]], ids=["plain", "offering h2c"])
async def test_a_body_arrives_whole_however_it_is_framed(start, wire, size, offer):
    gateway = await start()
    body = (b"0123456" * size)[:size]
    await exchange(gateway.url, request(b"POST /free", AUTH, *offer, body=body))
    await exchange(gateway.url, request(b"POST /free", AUTH, *offer, CHUNKED) + chunk(body) + chunk(b""))
    async with connection(gateway.url) as (reader, writer):
        writer.write(request(b"POST /free", AUTH, *offer, b"expect: 100-continue", b"content-length: %d" % size))
        assert (await read(reader)).status == 100
        writer.write(body)
        assert (await read(reader)).status == 200
    await exchange(gateway.url, request(b"GET /free", AUTH, *offer))
    assert [sent.body for sent in wire.requests] == [body, body, body, b""]


async def test_no_request_chooses_the_upstream(start, wire):
    gateway = await start(secret=False)
    other = Wire()
    host = (await other.start()).removeprefix("http://").encode()
    for target in (b"/free", b"http://%s/free" % host, b"//%s/free" % host, b"/@%s/" % host, b"/\\%s" % host):
        await exchange(gateway.url, b"GET %s HTTP/1.1\r\nhost: %s\r\n\r\n" % (target, host))
    assert (await exchange(gateway.url, request(b"CONNECT " + host))).status == 400
    await other.stop()
    assert other.requests == []
    assert [sent.all(b"host") for sent in wire.requests] == [[b"127.0.0.1:%d" % wire.port]] * 5


@pytest.mark.parametrize(
    ("method", "length"), [(b"GET", []), (b"HEAD", []), (b"POST", [b"0"]), (b"PUT", [b"0"]), (b"DELETE", [b"0"])]
)
async def test_an_empty_body_is_declared_only_where_servers_expect_one(start, wire, method, length):
    gateway = await start()
    wire.answer(reply(200, b""))
    await exchange(gateway.url, request(method + b" /free", AUTH))
    assert wire.requests[0].all(b"content-length") == length


async def test_a_base_urls_own_path_goes_in_front(rig, start, wire):
    rig.urls["wire"] += "/base/a%2Fb/"
    await exchange((await start()).url, request(b"GET /free?x=1", AUTH))
    assert wire.requests[0].line == b"GET /base/a%2Fb/free?x=1 HTTP/1.1"
    assert wire.requests[0].all(b"host") == [b"127.0.0.1:%d" % wire.port]


async def test_calls_share_a_connection_to_the_provider(start, wire):
    gateway = await start()
    for size in (0, 10, 200_000, 10):
        assert (await exchange(gateway.url, request(b"POST /paid", AUTH, body=b"x" * size))).status == 200
    assert len(wire.open) == 1
