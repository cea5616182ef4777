import asyncio
import socket
import ssl
import threading

import aiohttp
import pytest
import trustme

from gateway.proxy.upstream.pool import open_pool
from tests.proxy.wire import CHUNKED, chunk, head

pytestmark = pytest.mark.anyio

PIECE, PIECES = b"x" * 4000, 10
FRAMINGS = {
    "length": (head(200, b"content-length: %d" % (len(PIECE) * PIECES)), PIECE, b""),
    "chunks": (head(200, CHUNKED), chunk(PIECE), chunk(b"")),
    "close": (head(200), PIECE, b""),
}


@pytest.mark.parametrize("notifies", [True, False], ids=["close_notify", "abrupt"])
@pytest.mark.parametrize("framing", FRAMINGS)
async def test_a_reader_that_falls_behind_gets_all_that_came_before_a_tls_close(framing, notifies):
    authority, serving = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    authority.configure_trust(trusting := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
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
        async with aiohttp.ClientSession(connector=open_pool(), read_bufsize=1000) as session:
            got = await session.get(f"https://127.0.0.1:{listener.getsockname()[1]}", ssl=trusting)
            behind.set()
            await providing
            for _ in range(10):  # turns of the loop, in which it could read on to the close
                await asyncio.sleep(0)
            received = b"".join([data async for data in got.content.iter_any()])
    assert len(received) == len(PIECE) * PIECES
