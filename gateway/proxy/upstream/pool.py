"""aiohttp's pool of connections, mended where it would lose part of a reply or give one to the wrong call."""

import asyncio
from functools import partial

import aiohttp
from aiohttp.client_proto import ResponseHandler

# Shorter than servers keep an idle connection: a call sent down one as it closes could not be told from a lost one.
_KEEP_ALIVE = 4.0


def open_pool() -> aiohttp.TCPConnector:
    pool = aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE)
    pool._factory = partial(_Handler, loop=asyncio.get_running_loop())  # type: ignore[assignment]
    return pool


class _Handler(ResponseHandler):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if limit_undecrypted := getattr(transport, "set_read_buffer_limits", None):
            # uvloop drops what it has not decrypted when the provider closes. So it must not read on to the close.
            limit_undecrypted(high=1, low=0)

    def pause_reading(self) -> None:
        """Pause the socket alone. A paused parser, which only inflating needs, loses its input on a close."""
        self._reading_paused = True
        self._pause_transport_reading()

    def is_connected(self) -> bool:
        """The pool asks before each reuse. A reply that came while idle would be taken for the next call's."""
        return super().is_connected() and not self._buffer
