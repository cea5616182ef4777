"""Step 2: who is calling, and with which secret the call will go out."""

import hashlib

from gateway.ledger import keys
from gateway.ledger.records import Key, Payer
from gateway.pipeline.services import Services
from gateway.pipeline.values import NOBODY, Caller
from gateway.refusal import Refusal
from gateway.runtime.context import Context
from gateway.runtime.upstream import Route
from gateway.transport.headers import Headers

_BAD_KEY = "The gateway does not know this key, or it has expired or been revoked."


async def identify(services: Services, headers: Headers, route: Route) -> Caller:
    upstream = route.upstream
    presented = upstream.credential_in(headers)
    if not presented:
        billed = route.priced and upstream.settings.base_url
        if billed or (upstream.wants_keys and (route.priced or not route.operation.public)):
            raise Refusal("bad_key", "The request has no credential.", missing=True)
        return NOBODY
    credential, digest = presented.decode("latin-1"), hashlib.sha256(presented).hexdigest()
    team = services.context.policy.teams_by_key.get(digest)
    if not upstream.wants_keys:
        if team is not None or digest in services.keys.by_digest:
            raise Refusal("bad_key", f"This is a gateway key, but the gateway holds no secret for {upstream.name}.")
        services.open_holds.notice_secret(credential, digest)
        return Caller(credential, credential, digest)
    if team is not None:
        return Caller(credential, upstream.secret, "", True, team, keys.FROM_POLICY + digest[:8])
    if key := await _stored_key(services, credential, digest):
        _require_valid(services.context, key.team, key.id)
        return Caller(credential, upstream.secret, "", True, key.team, key.id)
    payer = await _minted_by(services, route, digest)
    return Caller(credential, credential, digest, True, payer.team, payer.key, payer.account)


async def _stored_key(services: Services, credential: str, digest: str) -> Key | None:
    if (
        digest not in services.keys.by_digest
        and credential.startswith(keys.PREFIX)
        and services.context.ledger.available
    ):
        await services.keys.refresh()  # This makes a new key work at once.
    return services.keys.by_digest.get(digest)


async def _minted_by(services: Services, route: Route, digest: str) -> Payer:
    """A token minted through the gateway speaks for its team, but only to start a session."""
    owner = await services.owners.of_token(digest) if route.name.startswith("session.") else None
    if (
        owner is None
        or owner.payer.provider != route.upstream.name
        or (owner.expires or 0) < services.context.ledger.now()
    ):
        raise Refusal("bad_key", _BAD_KEY)
    _require_valid(services.context, owner.payer.team, owner.payer.key)
    return owner.payer


def _require_valid(context: Context, team: str, key_id: str) -> None:
    key, now = context.keys.get(key_id), context.ledger.now()
    lapsed = key is not None and (key.revoked or (key.valid_until is not None and key.valid_until <= now))
    # A team that has left the policy has no budgets, so its keys must stop too.
    if lapsed or team not in context.policy.settings.teams:
        raise Refusal("bad_key", _BAD_KEY)
