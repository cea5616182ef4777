"""Connections to one provider: opening them, through a proxy if there is one, and keeping idle ones for reuse."""

import asyncio
import base64
import socket
import ssl
from urllib.parse import unquote, urlsplit

import aiohappyeyeballs

from gateway.network import proxy_for, tls_context
from gateway.transport.connection import Connection
from gateway.transport.interface import Destination, NotSent, TransportError, Untrusted

_CONNECT_TIMEOUT = 10.0
# This is shorter than servers keep an idle connection. A call sent down one as it closes looks like a lost call.
_KEEP_ALIVE = 4.0


class Pool:
    def __init__(self, destination: Destination) -> None:
        self.url = url = urlsplit(destination.base_url)
        self.proxy = proxy_for(destination.base_url)
        self.tls = tls_context(destination.ca_file) if url.scheme == "https" else None
        self.address = url.hostname or "", url.port or (443 if self.tls else 80)
        self.connect_timeout = min(_CONNECT_TIMEOUT, destination.timeout * 0.9)
        self._loop = asyncio.get_running_loop()
        self._ca_file = destination.ca_file
        self._idle: list[Connection] = []
        self._sweep: asyncio.TimerHandle | None = None
        proxy = urlsplit(self.proxy or "")
        login = f"{unquote(proxy.username or '')}:{unquote(proxy.password or '')}".encode()
        self._proxy_login = b"proxy-authorization: Basic %s\r\n" % base64.b64encode(login) if login != b":" else b""
        host = url.netloc.removesuffix(":443" if self.tls else ":80").encode()
        # Without TLS there is no tunnel, so a proxy reads each request and needs its whole address.
        through_proxy = self.proxy and not self.tls
        self.target_prefix = (destination.base_url if through_proxy else url.path).encode()
        self.own_headers = b"host: %s\r\n%s" % (host, self._proxy_login if through_proxy else b"")

    def take(self) -> Connection | None:
        oldest = self._loop.time() - _KEEP_ALIVE
        while self._idle:
            connection = self._idle.pop()
            if connection.idle_since > oldest and not connection.transport.is_closing():
                return connection
            connection.abort()
        return None

    async def connect(self) -> Connection:
        try:
            async with asyncio.timeout(self.connect_timeout):
                if self.proxy:
                    return await self._connect_through(self.proxy)
                return await self._open(self.address, self.tls)
        except ssl.SSLError:
            raise Untrusted from None
        except (OSError, ValueError, TransportError):
            raise NotSent from None

    async def _open(self, address: tuple[str, int], tls: ssl.SSLContext | None) -> Connection:
        _, connection = await asyncio.get_running_loop().create_connection(
            lambda: Connection(self._keep),
            sock=await open_socket(address),
            ssl=tls,
            server_hostname=address[0] if tls else None,
        )
        return connection

    async def _connect_through(self, proxy_url: str) -> Connection:
        proxy = urlsplit(proxy_url)
        if proxy.scheme not in ("http", "https"):
            raise NotSent
        to_proxy = tls_context(self._ca_file) if proxy.scheme == "https" else None
        connection = await self._open((proxy.hostname or "", proxy.port or (443 if to_proxy else 80)), to_proxy)
        if self.tls is None:
            return connection
        host, port = self.address
        target = (f"[{host}]:{port}" if ":" in host else f"{host}:{port}").encode()
        head = b"CONNECT %s HTTP/1.1\r\nhost: %s\r\n%s\r\n" % (target, target, self._proxy_login)
        plain, tunnel, inside = connection.transport, Connection(lambda _: None), Connection(self._keep)
        try:
            plain.set_protocol(tunnel)
            tunnel.connection_made(plain)
            if (await tunnel.exchange(head, None, self.connect_timeout, bodiless=True)).status >= 300:
                raise NotSent
            loop = asyncio.get_running_loop()
            inside.connection_made(await loop.start_tls(plain, inside, self.tls, server_hostname=host))
        except BaseException:
            plain.abort()
            raise
        return inside

    def _keep(self, connection: Connection) -> None:
        loop = self._loop
        connection.idle_since = loop.time()
        self._idle.append(connection)
        self._sweep = self._sweep or loop.call_later(_KEEP_ALIVE, self._close_old)

    def _close_old(self) -> None:
        loop = asyncio.get_running_loop()
        while self._idle and self._idle[0].idle_since <= loop.time() - _KEEP_ALIVE:
            self._idle.pop(0).abort()
        self._sweep = loop.call_later(_KEEP_ALIVE, self._close_old) if self._idle else None

    def close(self) -> None:
        if self._sweep:
            self._sweep.cancel()
        while self._idle:
            self._idle.pop().abort()


async def open_socket(address: tuple[str, int]) -> socket.socket:
    """A host's addresses are raced, so that a dead IPv6 route costs a quarter of a second and not the whole timeout."""
    found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
    return await aiohappyeyeballs.start_connection(found, happy_eyeballs_delay=0.25)
