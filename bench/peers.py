"""Proxies to compare with. Run one as `python -m bench.peers NAME PORT UPSTREAM`."""

import asyncio
import sys
from typing import Any
from urllib.parse import urlsplit

import httptools
import httpx
import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

NOT_PASSED_ON = (b"host", b"connection", b"content-length", b"transfer-encoding")


class Connection(asyncio.Protocol):
    def connection_made(self, transport: Any) -> None:
        self.transport, self.parser = transport, httptools.HttpResponseParser(self)

    def exchange(self, request: bytes) -> asyncio.Future[None]:
        self.headers: list[tuple[bytes, bytes]] = []
        self.body, self.done = b"", asyncio.get_running_loop().create_future()
        self.transport.write(request)
        return self.done

    def data_received(self, data: bytes) -> None:
        self.parser.feed_data(data)

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_body(self, chunk: bytes) -> None:
        self.body += chunk

    def on_message_complete(self) -> None:
        self.done.set_result(None)


class StreamingConnection(Connection):
    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.chunks: asyncio.Queue[bytes] = asyncio.Queue()

    def on_body(self, chunk: bytes) -> None:
        self.chunks.put_nowait(chunk)

    def on_message_complete(self) -> None:
        self.chunks.put_nowait(b"")


def request_of(scope: Scope, body: bytes) -> bytes:
    fields = b"".join(b"%s: %s\r\n" % header for header in scope["headers"])
    return b"%s %s HTTP/1.1\r\n%s\r\n%s" % (scope["method"].encode(), scope["raw_path"], fields, body)


def streaming_relay(upstream: str) -> ASGIApp:
    """The lean relay, made to pass each piece of a reply on as it comes."""
    url = urlsplit(upstream)

    async def relay(scope: Scope, receive: Receive, send: Send) -> None:
        _, connection = await asyncio.get_running_loop().create_connection(StreamingConnection, url.hostname, url.port)
        connection.exchange(request_of(scope, (await receive()).get("body", b"")))
        chunk = await connection.chunks.get()
        headers = [header for header in connection.headers if header[0].lower() not in NOT_PASSED_ON]
        await send({"type": "http.response.start", "status": connection.parser.get_status_code(), "headers": headers})
        while chunk:
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
            chunk = await connection.chunks.get()
        await send({"type": "http.response.body"})
        connection.transport.close()

    return relay


def lean_relay(upstream: str) -> ASGIApp:
    """About the most that Python under uvicorn can do: no routing, checks, retries, timeouts or logs."""
    url, idle = urlsplit(upstream), list[Connection]()

    async def relay(scope: Scope, receive: Receive, send: Send) -> None:
        body = (await receive()).get("body", b"")
        while idle and idle[-1].transport.is_closing():
            idle.pop()
        loop = asyncio.get_running_loop()
        connection = idle.pop() if idle else (await loop.create_connection(Connection, url.hostname, url.port))[1]
        await connection.exchange(request_of(scope, body))
        status, headers, content = connection.parser.get_status_code(), connection.headers, connection.body
        if (b"Connection", b"close") not in headers:
            idle.append(connection)
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": content})

    return relay


def plain_proxy(upstream: str) -> ASGIApp:
    """Starlette and httpx as they come."""
    client = httpx.AsyncClient(base_url=upstream)

    async def proxy(request: Request) -> Response:
        headers = [header for header in request.headers.raw if header[0] not in NOT_PASSED_ON]
        reply = await client.request(request.method, request.url.path, headers=headers, content=await request.body())
        return Response(reply.content, reply.status_code, media_type=reply.headers.get("content-type"))

    return Starlette(routes=[Route("/{path:path}", proxy, methods=["GET", "POST"])])


if __name__ == "__main__":
    name, port, upstream = sys.argv[1:]
    app = {"relay": lean_relay, "streaming": streaming_relay, "plain": plain_proxy}[name](upstream)
    quiet = {"log_level": "error", "access_log": False, "server_header": False, "date_header": False}
    uvicorn.run(app, port=int(port), lifespan="off", proxy_headers=False, **quiet)
