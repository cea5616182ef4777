"""Proxies to compare with. Run one as `python -m bench.peers NAME PORT UPSTREAM`."""

import sys

import aiohttp
import httpx
import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

NOT_PASSED_ON = (b"host", b"connection", b"content-length", b"transfer-encoding")


def bare_relay(upstream: str) -> ASGIApp:
    """The least that uvicorn and aiohttp can do: no routing, checks, retries or logs."""
    sessions: list[aiohttp.ClientSession] = []

    async def relay(scope: Scope, receive: Receive, send: Send) -> None:
        if not sessions:
            connector, jar = aiohttp.TCPConnector(limit=0), aiohttp.DummyCookieJar()
            sessions.append(aiohttp.ClientSession(connector=connector, cookie_jar=jar, auto_decompress=False))
        body = (await receive()).get("body") or None
        headers = [(name.decode(), value.decode()) for name, value in scope["headers"] if name not in NOT_PASSED_ON]
        url = upstream + scope["path"]
        async with sessions[0].request(
            scope["method"], url, headers=headers, data=body, allow_redirects=False
        ) as reply:
            content = await reply.read()
        await send({"type": "http.response.start", "status": reply.status, "headers": reply.raw_headers})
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
    app = {"relay": bare_relay, "plain": plain_proxy}[name](upstream)
    quiet = {"log_level": "error", "access_log": False, "server_header": False, "date_header": False}
    uvicorn.run(app, port=int(port), lifespan="off", proxy_headers=False, **quiet)
