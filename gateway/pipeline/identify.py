"""Step 2: who is calling, with which labels, and with which secret the call will go out."""

import hashlib

from msgspec import structs

from gateway import labels
from gateway.ledger import keys
from gateway.ledger.records import Payer
from gateway.pipeline.labelling import with_labels
from gateway.pipeline.services import Services
from gateway.pipeline.uploads import uploader
from gateway.pipeline.values import NOBODY, Caller
from gateway.refusal import Refusal
from gateway.runtime.context import Context
from gateway.runtime.upstream import Route

_BAD_KEY = "The gateway does not know this key, or it has expired or been revoked."


async def identify(services: Services, route: Route, presented: bytes, sent_labels: bytes = b"") -> Caller:
    upstream, policy = route.upstream, services.context.policy
    if not presented:
        billed = route.priced and upstream.settings.base_url
        if billed or (upstream.wants_keys and (route.priced or not route.operation.public)):
            raise Refusal("bad_key", "The request has no credential.", missing=True)
        return with_labels(policy, NOBODY, sent_labels)
    credential = presented.decode("latin-1")
    for key in upstream.credentials.keys_in(credential):
        if owner := await _owner_of(services, key, may_be_new=upstream.wants_keys):
            if not upstream.wants_keys:
                raise Refusal("bad_key", f"This is a gateway key, but the gateway holds no secret for {upstream.name}.")
            return with_labels(policy, _team_caller(services.context, credential, upstream.secret, *owner), sent_labels)
    digest = hashlib.sha256(presented).hexdigest()
    if not upstream.wants_keys:
        services.open_holds.notice_secret(credential, digest)
        return with_labels(policy, Caller(credential, credential, digest), sent_labels)
    if payer := await uploader(services, route, credential):
        _require_valid(services.context, payer.team, payer.key)
        return _team_caller(services.context, credential, upstream.secret, payer.team, payer.key, payer.labels)
    payer = await _minted_by(services, route, digest)
    kept = {name: value for name, value in labels.decode(payer.labels).items() if name not in labels.SET_BY_GATEWAY}
    caller = _team_caller(services.context, credential, credential, payer.team, payer.key, labels.encode(kept))
    return with_labels(policy, structs.replace(caller, secret_digest=digest, token_account=payer.account), sent_labels)


def _team_caller(context: Context, credential: str, secret: str, team: str, key: str, own_labels: str) -> Caller:
    team = context.policy.todays_name(team)
    first_name = context.policy.first_names.get(team, team)
    return Caller(credential, secret, "", True, team, key, "", own_labels, labels.decode(own_labels), first_name)


async def _owner_of(services: Services, key: str, *, may_be_new: bool) -> tuple[str, str, str] | None:
    """The team, id and labels of a gateway key or a JWT."""
    digest = hashlib.sha256(key.encode("latin-1")).hexdigest()
    if (team := services.context.policy.teams_by_key.get(digest)) is not None:
        return team, keys.FROM_POLICY + digest[:8], ""
    context = services.context
    if (identity := context.policy.settings.identity) and (
        person := services.people.known(digest) or await services.people.signed_in(key)
    ):
        if not person.team:
            raise Refusal("bad_key", f"The token's `{identity.team_claim}` claim names none of the gateway's teams.")
        return person.team, "", person.labels
    is_unknown = digest not in services.keys.ids
    if is_unknown and may_be_new and key.startswith(keys.PREFIX) and context.ledger.available:
        await services.keys.refresh()  # This makes a new key work at once.
    if (stored := context.keys.get(services.keys.ids.get(digest, ""))) is None:
        return None
    if digest != stored.digest and stored.replaced.get(digest, 0) <= context.ledger.now():
        raise Refusal("bad_key", "This key has been rotated, and its grace is over.")
    _require_valid(context, stored.team, stored.id)
    return stored.team, stored.id, stored.labels


async def _minted_by(services: Services, route: Route, digest: str) -> Payer:
    """A token minted through the gateway speaks for its team, but only to start a session."""
    owner = await services.owners.of_token(digest) if route.name.startswith("session.") else None
    if owner is None and services.context.policy.settings.identity:
        raise Refusal("bad_key", f"{_BAD_KEY} If it is a JWT, its issuer is not the one in the policy.")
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
    if lapsed or context.policy.todays_name(team) not in context.policy.settings.teams:
        raise Refusal("bad_key", _BAD_KEY)
