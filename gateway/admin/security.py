"""Who may use the admin port."""

import hmac
import ipaddress
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.documents import encode_json

_PROTECTIONS = [
    (b"content-security-policy", b"default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cache-control", b"no-store"),
]


def json_response(document: Any, status: int = 200) -> Response:
    return Response(encode_json(document), status, media_type="application/json")


class AdminSecurity:
    def __init__(self, app: ASGIApp, token: str, hosts: Sequence[str]) -> None:
        if not token:
            raise ValueError("the admin token is empty")
        self._app = app
        self._token = token.encode()
        self._hosts = {host.lower() for host in hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_protected(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message["headers"], *_PROTECTIONS]}
            await send(message)

        objection = self._objection(scope["path"], Headers(scope=scope)) if scope["type"] == "http" else None
        await (objection or self._app)(scope, receive, send_protected)

    def _objection(self, path: str, headers: Headers) -> Response | None:
        host = headers.get("host", "")
        if not self._is_ours(host):
            return json_response({"error": "unknown host name; allow it with --admin-name"}, 403)
        if not path.startswith("/api/"):
            return None
        origin = headers.get("origin")
        foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if foreign or (origin and origin.partition("://")[2] != host):
            return json_response({"error": "requests from other sites are refused"}, 403)
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not hmac.compare_digest(token.strip().encode("latin-1"), self._token):
            response = json_response(
                {"error": "the admin token is missing or wrong; send it as Authorization: Bearer"}, 401
            )
            response.headers["www-authenticate"] = "Bearer"
            return response
        return None

    def _is_ours(self, host: str) -> bool:
        """DNS rebinding needs a public name, so addresses and names without a dot are safe."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._hosts or "." not in name or bool(ipaddress.ip_address(name))
        except ValueError:
            return False
