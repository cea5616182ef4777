"""The app behind the guard in a reverse proxy: it sends each call on, so that a client cannot tell the difference."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import aiohttp
from multidict import CIMultiDict
from starlette.types import Receive, Scope, Send
from yarl import URL

from gateway.clock import Clock
from gateway.guard.call import Answer, Call
from gateway.providers.api import tls_context
from gateway.providers.exchange import Headers, Reply
from gateway.proxy.headers import end_to_end
from gateway.proxy.passage import Passage
from gateway.proxy.retries import RETRIED_STATUSES, may_resend, wait_before_retry
from gateway.refusal import Refusal

T = TypeVar("T")

_NEVER_SENT = aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError
_AUTOMATIC_HEADERS = "Accept", "Accept-Encoding", "Content-Type", "User-Agent"
_SET_BY_THE_CLIENT = b"host", b"content-length", b"expect"
_CONNECT_TIMEOUT = 10.0
# Shorter than servers keep an idle connection: a call sent down one as it closes could not be told from a lost one.
_KEEP_ALIVE = 4.0
_SMALL_REPLY = 65_536
_SMALL_REPLY_WAIT = 0.05
_LARGEST_MESSAGE = 16 * 1024 * 1024


class Forwarder:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._sessions: dict[bool, aiohttp.ClientSession] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._forward(scope["creditgate"], scope["headers"])
        elif scope["type"] == "websocket":
            await self._relay(scope["creditgate"], scope, receive, send)
        else:
            while (await receive())["type"] == "lifespan.startup":
                await send({"type": "lifespan.startup.complete"})
            for session in self._sessions.values():
                await session.close()
            await send({"type": "lifespan.shutdown.complete"})

    def _session(self, *, sockets: bool = False) -> aiohttp.ClientSession:
        if sockets not in self._sessions:
            self._sessions[sockets] = session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                skip_auto_headers=_AUTOMATIC_HEADERS,
                timeout=aiohttp.ClientTimeout(connect=_CONNECT_TIMEOUT),
                middlewares=[_refuse_failed_handshake] if sockets else [],
                max_field_size=65_536,
            )
            session._retry_connection = False  # or aiohttp would resend a priced GET or PUT unasked
        return self._sessions[sockets]

    async def _forward(self, passage: Passage, headers: Headers) -> None:
        call, body, session = passage.call, passage.body, self._session()
        settings = call.place.site.settings
        url, sent = _url(call), _as_text(call, headers)
        options = _options(settings.base_url, settings.ca_file, settings.timeout)
        if body.spooled:
            sent["Content-Length"] = str(body.size)

        def request() -> Awaitable[aiohttp.ClientResponse]:
            data = body.chunks() if body.spooled else body.data or None
            return session.request(call.request.method, url, headers=sent, data=data, allow_redirects=False, **options)

        response = await self._with_retries(call, request)
        try:
            passage.begin(response.status, end_to_end(list(response.raw_headers)))
            if response.content.is_eof() and not response.content.exception():
                await passage.write(response.content.read_nowait(), more=False)
            else:
                await self._stream(passage, response)
        finally:
            response.release()  # which closes the connection unless the reply was read to its end

    async def _with_retries(self, call: Call, attempt: Callable[[], Awaitable[T]]) -> T:
        clock, site = self._clock, call.place.site
        first_sent = clock.now()
        while True:
            call.attempts += 1
            wait: float | None = None
            try:
                async with asyncio.timeout(site.settings.timeout):
                    result = await attempt()
                if not isinstance(result, aiohttp.ClientResponse) or result.status not in RETRIED_STATUSES:
                    return result
                wait = wait_before_retry(call, first_sent, clock.now(), result.headers.get("Retry-After", ""))
                if wait is None:
                    return result
                result.release()
            except Answer as answer:
                if answer.reply.status in RETRIED_STATUSES:
                    wait = wait_before_retry(call, first_sent, clock.now(), answer.reply.header(b"retry-after"))
                if wait is None:
                    raise
            except (aiohttp.ClientError, TimeoutError) as error:
                never_sent = isinstance(error, _NEVER_SENT)
                call.doubtful |= not never_sent
                if (never_sent or may_resend(call)) and not isinstance(error, aiohttp.ClientSSLError):
                    wait = wait_before_retry(call, first_sent, clock.now())
                if wait is None:
                    raise _failure(site.name, error) from None
            except asyncio.CancelledError:
                call.doubtful = True
                raise
            finally:
                call.waited = clock.now() - first_sent
            await clock.sleep(wait)

    async def _stream(self, passage: Passage, response: aiohttp.ClientResponse) -> None:
        """Returning before the last chunk makes the server break the connection, as the provider's was."""
        content, call = response.content, passage.call
        began = self._clock.now()
        watch = asyncio.create_task(passage.abandoned())
        watch.add_done_callback(lambda done: None if done.cancelled() else response.close())
        try:
            if (response.content_length or _SMALL_REPLY) < _SMALL_REPLY:
                # A small body is a moment behind its headers, and may tell the cost that goes in ours.
                with suppress(TimeoutError):
                    await asyncio.wait_for(content.wait_eof(), _SMALL_REPLY_WAIT)
            chunk = content.read_nowait()
            while not content.at_eof():
                await passage.write(chunk, more=True)
                async with asyncio.timeout(call.place.site.settings.timeout):
                    chunk = await content.readany()
            await passage.write(chunk, more=False)
        except (aiohttp.ClientError, TimeoutError, RuntimeError):
            call.reason = "" if watch.done() else "upstream_unreachable"
        finally:
            watch.cancel()
            call.waited += self._clock.now() - began

    async def _relay(self, call: Call, scope: Scope, receive: Receive, send: Send) -> None:
        await receive()
        settings = call.place.site.settings
        headers = _as_text(call, [pair for pair in scope["headers"] if not pair[0].startswith(b"sec-websocket-")])
        options = _options(settings.base_url, settings.ca_file, settings.timeout)

        def connect() -> Awaitable[aiohttp.ClientWebSocketResponse]:
            return self._session(sockets=True).ws_connect(
                _url(call),
                headers=headers,
                protocols=scope.get("subprotocols", ()),
                max_msg_size=_LARGEST_MESSAGE,
                timeout=aiohttp.ClientWSTimeout(ws_close=1),
                ssl=options["ssl"],
                proxy=options["proxy"],
            )

        upstream = await self._with_retries(call, connect)
        pumps: list[asyncio.Task[None]] = []
        try:
            await send({"type": "websocket.accept", "subprotocol": upstream.protocol})
            pumps = [
                asyncio.create_task(_to_provider(receive, upstream)),
                asyncio.create_task(_to_caller(upstream, send)),
            ]
            await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for pump in pumps:
                pump.cancel()
            with suppress(TimeoutError):
                await asyncio.wait_for(upstream.close(), 1)
            await asyncio.gather(*pumps, return_exceptions=True)
            call.waited = self._clock.now() - call.began


# Each pump waits for its send before it reads again, which is what passes back-pressure along.


async def _to_provider(receive: Receive, upstream: aiohttp.ClientWebSocketResponse) -> None:
    while (message := await receive())["type"] == "websocket.receive":
        if message.get("text") is not None:
            await upstream.send_str(message["text"])
        else:
            await upstream.send_bytes(message["bytes"])
    reason = (message.get("reason") or "").encode()
    await asyncio.shield(upstream.close(code=_sendable(message.get("code"), 1001), message=reason))


async def _to_caller(upstream: aiohttp.ClientWebSocketResponse, send: Send) -> None:
    while (message := await upstream.receive()).type in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
        await send({"type": "websocket.send", "text" if isinstance(message.data, str) else "bytes": message.data})
    closed = message.type is aiohttp.WSMsgType.CLOSE
    code = _sendable(message.data or 1000, 1011) if closed else 1011
    await send({"type": "websocket.close", "code": code, "reason": message.extra if closed else ""})


def _sendable(code: int | None, otherwise: int) -> int:
    return 1000 if code == 1005 else code if code and code not in (1006, 1015) else otherwise


async def _refuse_failed_handshake(
    request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp would drop the provider's error body, or follow a redirect with the secret."""
    response = await handler(request)
    if response.status == 101:
        return response
    async with response:
        body = await response.content.read(_SMALL_REPLY)
    status = response.status if response.status >= 300 else 502
    raise Answer("", Reply(status, end_to_end(list(response.raw_headers))), body)


def _url(call: Call) -> URL:
    query = f"?{call.request.query.decode('latin-1')}" if call.request.query else ""
    return URL(f"{call.place.site.settings.base_url}{call.request.path}{query}", encoded=True)


def _as_text(call: Call, headers: Headers) -> CIMultiDict[str]:
    passed = end_to_end(headers, keep=tuple(call.place.site.credential_headers))
    return CIMultiDict(
        [
            (name.decode("latin-1"), value.decode(errors="surrogateescape"))
            for name, value in passed
            if name not in _SET_BY_THE_CLIENT
        ]
    )


@lru_cache(maxsize=64)
def _options(base_url: str, ca_file: str | None, timeout: float) -> dict[str, Any]:
    # aiohttp's `trust_env` would look the proxy up on a thread for every call, and add logins from ~/.netrc.
    url, proxies = URL(base_url), getproxies_environment()
    bypassed = proxy_bypass_environment(f"{url.host}:{url.port}", proxies)
    proxy = None if bypassed else proxies.get(url.scheme) or proxies.get("all")
    return {
        "proxy": proxy and URL(proxy if "://" in proxy else f"http://{proxy}"),
        "ssl": tls_context(ca_file) if url.scheme == "https" else True,
        "timeout": aiohttp.ClientTimeout(connect=min(_CONNECT_TIMEOUT, timeout * 0.9)),
    }


def _failure(provider: str, error: Exception) -> Refusal:
    if isinstance(error, aiohttp.ClientSSLError):
        return Refusal("upstream_unreachable", f"The gateway could not verify the TLS certificate of {provider}.")
    if isinstance(error, _NEVER_SENT):
        return Refusal("upstream_unreachable", f"The gateway could not connect to {provider}.")
    if isinstance(error, TimeoutError):
        return Refusal("upstream_timeout", f"{provider} did not answer in time. It may have carried the call out.")
    return Refusal("upstream_unreachable", f"{provider} dropped the connection. It may have carried the call out.")
