"""Clients send the chunks of a resumable upload with no key, so their address gets a token for uploads alone."""

import secrets
from urllib.parse import urlsplit

from msgspec import structs

from gateway.ledger.records import Owner, Payer, digest
from gateway.ledger.transaction import Transaction
from gateway.pipeline.services import Services
from gateway.pipeline.values import Forwarded, GuardedCall, Request
from gateway.policy.routes import Router
from gateway.runtime.upstream import Route
from gateway.transport.headers import header, without

PREFIX = "cgu_"
_LIFETIME = 86400


async def with_own_address(services: Services, request: Request, call: GuardedCall, forwarded: Forwarded) -> Forwarded:
    upstream, caller, headers = call.route.upstream, call.caller, forwarded.unsent_headers or []
    name = upstream.settings.uploads.address_header.lower().encode() if upstream.settings.uploads else b""
    if not (caller.has_key and _is_upload(call.route, call.method) and (address := header(headers, name))):
        return forwarded
    token, ledger = PREFIX + secrets.token_urlsafe(24), services.context.ledger
    payer = Payer(upstream.name, "", caller.team, caller.key, caller.own_labels)
    await ledger.run(
        Transaction.put, Owner(id=_owner_id(token), hold="", payer=payer, expires=ledger.now() + _LIFETIME)
    )
    parameter = next(place.name for place in upstream.settings.credential if place.in_query)
    query = upstream.credentials.query_with(urlsplit(address).query.encode("latin-1"), token, token).decode("latin-1")
    scheme = call.header(b"x-forwarded-proto").decode("latin-1") or request.scope["scheme"]
    path = request.scope.get("root_path", "") + call.route.prefix + call.route.path
    own = f"{scheme}://{call.header(b'host').decode('latin-1')}{path}?{query}&{parameter}={token}"
    return structs.replace(forwarded, unsent_headers=[*without(headers, name), (name, own.encode("latin-1"))])


async def uploader(services: Services, route: Route, token: str) -> Payer | None:
    owner = await services.owners.get(_owner_id(token)) if token.startswith(PREFIX) and _is_upload(route) else None
    is_valid = (
        owner and owner.payer.provider == route.upstream.name and (owner.expires or 0) > services.context.ledger.now()
    )
    return owner.payer if owner and is_valid else None


def is_chunk(call: GuardedCall) -> bool:
    return f"={PREFIX}".encode() in call.query and _is_upload(call.route, call.method)


def _is_upload(route: Route, method: str = "POST") -> bool:
    uploads = route.upstream.settings.uploads
    return bool(uploads and Router({uploads.route: ""}).match(method, route.plain_path.split("/")[1:]))


def _owner_id(token: str) -> str:
    return f"upload:{digest(token)}"
