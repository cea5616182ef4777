"""The client alone, against a provider that deals in raw bytes."""

import asyncio
import socket
import ssl
import struct
import threading
from itertools import pairwise
from random import Random

import pytest
import trustme

from gateway.transport.body import Body
from gateway.transport.client import HttpClient
from gateway.transport.interface import (
    Destination,
    Dropped,
    NotSent,
    Outgoing,
    TimedOut,
    TransportError,
    Unsendable,
)
from tests.support.wire import CHUNKED, CLOSE, HANG, chunk, head, reply

pytestmark = pytest.mark.anyio

PIECE, PIECES = b"x" * 4000, 10
FRAMINGS = {
    "length": (head(200, b"content-length: %d" % (len(PIECE) * PIECES)), PIECE, b""),
    "chunks": (head(200, CHUNKED), chunk(PIECE), chunk(b"")),
    "close": (head(200), PIECE, b""),
}


BROKEN = [
    b"garbage\r\n\r\n",
    b"HTTP/1.1 99 Low\r\ncontent-length: 0\r\n\r\n",
    b"HTTP/1.1 999 High\r\ncontent-length: 0\r\n\r\n",
    head(101, b"connection: upgrade", b"upgrade: h2c"),
    head(200, b"content-length: -1"),
    head(200, b"content-length: 2", b"content-length: 3") + b"abc",
    head(200, b"content-length: 3", CHUNKED) + chunk(b"abc") + chunk(b""),
    head(200, b"no colon", b"content-length: 0"),
    head(200, b"x: " + b"y" * 70_000, b"content-length: 0"),
    head(200, *[b"x: " + b"y" * 60_000] * 5, b"content-length: 0"),
    head(200, CHUNKED) + b"zz\r\nab\r\n" + chunk(b""),
    head(200, CHUNKED) + b"2\r\nabc\r\n" + chunk(b""),
    head(200, CHUNKED) + b"f" * 20 + b"\r\n",
]
SEEDS = range(8)


@pytest.fixture
async def client():
    client = HttpClient()
    yield client
    client.close()


def outgoing(url, method="GET", ca_file=None, timeout=20, headers=()):
    return Outgoing(Destination(url, ca_file, timeout), method, "/", b"", list(headers), Body())


async def whole(response):
    data = b""
    while await response.wait(20):
        data += response.take()
        if response.ended:
            return data
    raise AssertionError("the reply never ended")


async def outcome(client, url):
    """The status and body, or the kind of error."""
    try:
        response = await client.send(outgoing(url))
    except TransportError as error:
        return type(error)
    body = await whole(response)
    return type(response.error) if response.error else (response.status, body)


def some_reply(dice):
    """A reply that says where it ends, with its status and body."""
    status, parts = (
        dice.choice([200, 201, 404, 500]),
        [dice.randbytes(dice.randint(1, 40)) for _ in range(dice.randint(0, 4))],
    )
    headers = [b"x-%d: %d" % (number, dice.getrandbits(40)) for number in range(dice.randint(0, 3))]
    interim = dice.choice([b"", b"", head(100), head(103, b"link: </a>")])
    if dice.random() < 0.5:
        return interim + reply(status, b"".join(parts), *headers), (status, b"".join(parts))
    ending = dice.choice([chunk(b""), b"0\r\nx-trailer: 1\r\n\r\n", b"0;note=1\r\n\r\n"])
    return interim + head(status, CHUNKED, *headers) + b"".join(map(chunk, parts)) + ending, (status, b"".join(parts))


async def let_it_be_read(writer):
    for _ in range(3):
        await asyncio.sleep(0)


def in_pieces(data, *places):
    bounds = sorted({0, *places, len(data)})
    return [step for start, end in pairwise(bounds) for step in (data[start:end], let_it_be_read)]


@pytest.mark.parametrize("seed", SEEDS)
async def test_a_reply_split_at_any_byte_reads_the_same_on_one_connection(rig, wire, client, seed):
    data, expected = some_reply(Random(seed))
    for places in [*([place] for place in range(len(data))), range(len(data))]:
        wire.answer(in_pieces(data, *places))
        assert await outcome(client, rig.urls["wire"]) == expected, places
        assert len(wire.open) == 1


@pytest.mark.parametrize("reset", [False, True], ids=["closed", "reset"])
@pytest.mark.parametrize("seed", SEEDS)
async def test_a_connection_lost_at_any_byte_is_a_dropped_call_and_spoils_no_other(rig, wire, client, seed, reset):
    async def set_to_reset(writer):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))

    data, expected = some_reply(Random(seed))
    for place in range(len(data)):
        wire.answer([*in_pieces(data[:place]), set_to_reset, CLOSE], data)
        assert await outcome(client, rig.urls["wire"]) is Dropped, place
        assert await outcome(client, rig.urls["wire"]) == expected, place


@pytest.mark.parametrize("data", BROKEN, ids=range(len(BROKEN)))
async def test_broken_framing_is_a_dropped_call_however_it_is_split(rig, wire, client, data):
    for seed in SEEDS:
        wire.answer([*in_pieces(data, *Random(seed).sample(range(len(data)), seed)), HANG], reply())
        assert await outcome(client, rig.urls["wire"]) is Dropped
        assert await outcome(client, rig.urls["wire"]) == (200, b"{}")


@pytest.mark.parametrize("junk", [b"\x00junk", b"\r\nHTTP/1.1 2", reply(402, b"another's")])
async def test_a_good_reply_followed_by_junk_is_good_and_its_connection_is_given_up(rig, wire, client, junk):
    for seed in SEEDS:
        data, expected = some_reply(Random(seed))
        wire.answer([data + junk, HANG], reply())
        assert await outcome(client, rig.urls["wire"]) == expected
        assert await outcome(client, rig.urls["wire"]) == (200, b"{}")


async def test_a_call_that_was_never_sent_is_told_from_one_that_got_no_answer(rig, wire, client):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert await outcome(client, f"http://127.0.0.1:{unused.getsockname()[1]}") is NotSent
    wire.answer(HANG)
    with pytest.raises(TimedOut):
        await client.send(outgoing(rig.urls["wire"], timeout=0.3))
    with pytest.raises(Unsendable):
        await client.send(outgoing(rig.urls["wire"], headers=[(b"x", b"1\r\n\r\nPOST /paid HTTP/1.1")]))
    assert len(wire.requests) == 1


@pytest.mark.parametrize("notifies", [True, False], ids=["close_notify", "abrupt"])
@pytest.mark.parametrize("framing", FRAMINGS)
async def test_a_reader_that_falls_behind_gets_all_that_came_before_a_tls_close(client, tmp_path, framing, notifies):
    authority, serving = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    (opening, piece, ending), behind = FRAMINGS[framing], threading.Event()

    def provide(listener):
        with serving.wrap_socket(listener.accept()[0], server_side=True) as caller:
            caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            caller.recv(65_536)
            caller.sendall(opening + piece)
            behind.wait(20)
            caller.sendall(piece * (PIECES - 1) + ending)
            if notifies:
                caller.setblocking(False)
                with pytest.raises(ssl.SSLWantReadError):
                    caller.unwrap()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        providing = asyncio.create_task(asyncio.to_thread(provide, listener))
        authority.cert_pem.write_to_path(ca_file := str(tmp_path / "ca.pem"))
        got = await client.send(outgoing(f"https://127.0.0.1:{listener.getsockname()[1]}", ca_file=ca_file))
        got._source.pause()  # As it is once its reader has fallen behind.
        behind.set()
        await providing
        for _ in range(10):  # These are turns of the loop, in which it could read on to the close.
            await asyncio.sleep(0)
        got._source.resume()
        received = await whole(got)
    assert len(received) == len(PIECE) * PIECES
