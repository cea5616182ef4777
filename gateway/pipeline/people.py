"""JWTs from the company's identity provider. Each is verified once, and is then looked up like a key."""

import base64
import hashlib
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from gateway import labels
from gateway.documents import dig, parse_json
from gateway.policy.identity import Identity
from gateway.pricing.fields import as_text
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.context import Context

if TYPE_CHECKING:
    from gateway.watchers.issuer_keys import IssuerKeys

_MOST_KEPT = 20_000
_CLOCK_SLACK = 30  # The issuer's clock may be this far ahead.
_NO_CLAIM = "(none)"  # It keeps a caller from setting a label whose claim is missing.


class Person(Struct, frozen=True, gc=False):
    name: str
    expires: float
    team: str  # It is "" if the token names none of the policy's.
    labels: str
    role: str  # On the admin port, or "".
    leads: str


class People:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._keys: IssuerKeys | None = None
        self._settings: Identity | None = None
        self._verified: dict[str, Person] = {}
        self._verified_with: tuple[object, object] = None, None

    def keep_up(self) -> None:
        if keys := self._issuer_keys():
            keys.refresh_if_due()

    def known(self, digest: str) -> Person | None:
        person, (policy, keys) = self._verified.get(digest), self._verified_with
        is_current = person and policy is self._context.policy and self._keys and keys is self._keys.listed
        return person if person and is_current and person.expires > self._context.ledger.now() else None

    async def signed_in(self, token: str) -> Person | None:
        """None if it is not a JWT that names the policy's issuer. One that does and is not valid is refused."""
        settings, policy = self._context.policy.settings.identity, self._context.policy
        if settings is None or token.count(".") != 2:
            return None
        if person := self.known(digest := hashlib.sha256(token.encode("latin-1")).hexdigest()):
            return person
        header, claims = (_decoded(part) for part in token.split(".")[:2])
        if as_text(dig(claims, "iss")).rstrip("/") != settings.issuer.rstrip("/") or not (keys := self._issuer_keys()):
            return None
        _check_claims(claims, settings, self._context.ledger.now())  # First, as it never causes a fetch.
        if not await keys.is_signed(token, header):
            if not keys.listed:
                raise Refusal("identity_unavailable", "The gateway cannot read the identity provider's keys.")
            raise Refusal("bad_key", "The token is not signed with one of its issuer's public keys.")
        if self._verified_with[0] is not policy or self._verified_with[1] is not keys.listed:
            self._verified, self._verified_with = {}, (policy, keys.listed)
        elif len(self._verified) >= _MOST_KEPT:
            del self._verified[next(iter(self._verified))]
        person = self._verified[digest] = _person(claims, settings, policy)
        return person

    def _issuer_keys(self) -> "IssuerKeys | None":
        old, new = self._settings, self._context.policy.settings.identity
        if new and not (old and (old.issuer, old.jwks_url, old.ca_file) == (new.issuer, new.jwks_url, new.ca_file)):
            from gateway.watchers.issuer_keys import IssuerKeys  # It is slow to import, and most users never need it.

            self._keys = IssuerKeys(self._context, new)
        self._settings = new
        return self._keys if new else None


def _decoded(part: str) -> Any:
    try:
        return parse_json(base64.urlsafe_b64decode(part + "=="))
    except ValueError:
        return None


def _check_claims(claims: dict[str, Any], settings: Identity, now: float) -> None:
    expires, *starts = times = claims.get("exp"), claims.get("nbf", 0), claims.get("iat", 0)
    if not all(type(at) in (int, Decimal) and Decimal(at or 0).is_finite() for at in times):
        raise Refusal("bad_key", "The token has no expiry, or one of its times is not a number.")
    if (expires or 0) <= now:
        raise Refusal("bad_key", "The token has expired.")
    if max(starts) > now + _CLOCK_SLACK:
        raise Refusal("bad_key", "The token is not valid yet.")
    if _values(claims, "aud").isdisjoint(settings.audience):
        raise Refusal("bad_key", f"The token's audience is not {' or '.join(settings.audience)}.")


def _person(claims: dict[str, Any], settings: Identity, policy: CompiledPolicy) -> Person:
    groups, roles = _values(claims, settings.team_claim), settings.roles
    named = {policy.todays_name(group) for group in groups}
    team = next((name for name in policy.settings.teams if name in named), "")
    own = {name: labels.fitted(as_text(_claim(claims, claim)) or _NO_CLAIM) for name, claim in settings.labels.items()}
    leads = next((name for name, values in roles.lead.items() if groups & {*values}), "")
    given = {"admin": groups & {*roles.admin}, "viewer": groups & {*roles.viewer}, "lead": leads}
    role = next((role for role, is_given in given.items() if is_given), "")
    name = next(filter(None, (as_text(claims.get(claim)) for claim in ("email", "preferred_username", "sub"))), "?")
    return Person(labels.fitted(name), float(min(claims["exp"], 10**11)), team, labels.encode(own), role, leads)


def _claim(claims: dict[str, Any], name: str) -> Any:
    """A claim's own name may have dots in it, as when it is a URL."""
    return claims[name] if name in claims else dig(claims, *name.split("."))


def _values(claims: dict[str, Any], name: str) -> set[str]:
    value = _claim(claims, name)
    return {as_text(own) for own in (value if isinstance(value, list) else [value])} - {""}
