"""Who may use the admin port."""

import hmac
import ipaddress
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from msgspec import Struct
from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.admin import named_tokens
from gateway.documents import encode_json
from gateway.pipeline.services import Services
from gateway.refusal import Refusal

_PROTECTIONS = [
    (b"content-security-policy", b"default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cache-control", b"no-store"),
]


def json_response(document: Any, status: int = 200) -> Response:
    return Response(encode_json(document), status, media_type="application/json")


class Operator(Struct, frozen=True):
    name: str  # The action log shows it.
    role: str
    team: str = ""  # A lead's.


class AdminSecurity:
    def __init__(
        self, app: ASGIApp, services: Services, token: str, hosts: Sequence[str], private: tuple[str, ...]
    ) -> None:
        """`private` has the beginnings of the paths that need a token."""
        if not token:
            raise ValueError("the admin token is empty")
        self._app, self._services, self._private = app, services, private
        self._token = token.encode()
        self._hosts = {host.lower() for host in hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_protected(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message["headers"], *_PROTECTIONS]}
            await send(message)

        app = self._app
        try:
            scope["user"] = await self._admit(scope["path"], Headers(scope=scope)) if scope["type"] == "http" else None
        except Refusal as refusal:
            app = response = json_response({"error": refusal.message}, refusal.status)
            if refusal.status == 401:
                response.headers["www-authenticate"] = "Bearer"
        await app(scope, receive, send_protected)

    async def _admit(self, path: str, headers: Headers) -> Operator | None:
        host = headers.get("host", "")
        if not self._is_ours(host):
            raise Refusal("denied", "unknown host name; allow it with --admin-name")
        if not path.startswith(self._private):
            return None
        origin = headers.get("origin")
        foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if foreign or (origin and origin.partition("://")[2] != host):
            raise Refusal("denied", "requests from other sites are refused")
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (operator := await self._operator(token.strip())):
            return operator
        raise Refusal("bad_key", "the admin token is missing or wrong; send it as Authorization: Bearer")

    async def _operator(self, token: str) -> Operator | None:
        if hmac.compare_digest(token.encode("latin-1"), self._token):
            return Operator("admin API", "admin")
        if token.startswith(named_tokens.PREFIX):
            named = await self._services.context.ledger.read(named_tokens.find, token)
            return Operator(f"{named.name} (token {named.id})", named.role, named.team) if named else None
        if (person := await self._services.people.signed_in(token)) is None:
            return None
        if not person.role:
            raise Refusal("denied", "the policy's `identity.roles` gives you no role")
        return Operator(f"{person.name} (JWT)", person.role, person.leads)

    def _is_ours(self, host: str) -> bool:
        """DNS rebinding needs a public name, so addresses and names without a dot are safe."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._hosts or "." not in name or bool(ipaddress.ip_address(name))
        except ValueError:
            return False
