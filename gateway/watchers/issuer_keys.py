"""The identity provider's public keys. The last good ones stay in use for as long as it cannot be reached."""

import asyncio
import math
import warnings
from contextlib import suppress
from typing import Any

import httpx
from joserfc import jwk, jws
from joserfc.errors import JoseError

from gateway.documents import dig, items, parse_json
from gateway.log import log
from gateway.policy.identity import Identity
from gateway.policy.values import parse_url
from gateway.runtime.context import Context

REFRESH_EVERY = 300
LEAST_BETWEEN_FETCHES = 10  # Of those that a caller can cause.
_TIMEOUT = 5.0
_ASYMMETRIC = [*(f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)), "EdDSA", "Ed25519"]
_REGISTRY = jws.JWSRegistry(algorithms=_ASYMMETRIC, strict_check_header=False)


class IssuerKeys:
    def __init__(self, context: Context, settings: Identity) -> None:
        self._context, self._settings = context, settings
        self.listed: list[dict[str, Any]] = []  # It is the same list for as long as the keys are the same.
        self._keys: list[jwk.Key] = []
        self._fetching: asyncio.Task[None] | None = None
        self._fetched_at = self._asked_at = -math.inf
        self._has_failed = False

    async def is_signed(self, token: str, header: Any) -> bool:
        if dig(header, "alg") not in _ASYMMETRIC:
            return False
        if self._fetching and not self._keys:
            await asyncio.shield(self._fetching)
        if self._verifies(token, header):
            return True
        now = self._context.clock.now()
        if not 0 <= now - self._asked_at < LEAST_BETWEEN_FETCHES:  # The issuer may have a new key.
            self._asked_at = now
            self._start_fetching()
        if self._fetching:
            await asyncio.shield(self._fetching)
            return self._verifies(token, header)
        return False

    def refresh_if_due(self) -> None:
        """This is what stops a key that the issuer has withdrawn."""
        if self._context.clock.now() - self._fetched_at >= (
            3 * LEAST_BETWEEN_FETCHES if self._has_failed else REFRESH_EVERY
        ):
            self._start_fetching()

    def _verifies(self, token: str, header: dict[str, Any]) -> bool:
        for key in self._keys:
            if header.get("kid") in (None, key.kid) or key.kid is None:
                with suppress(JoseError, ValueError, TypeError), warnings.catch_warnings(action="ignore"):
                    return bool(jws.deserialize_compact(token, key, registry=_REGISTRY))
        return False

    def _start_fetching(self) -> None:
        self._fetching = self._fetching or self._context.spawn(self._fetch())

    async def _fetch(self) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT):
                listed = items(await self._get(self._settings.jwks_url or await self._discover()), "keys")
            if not (keys := [key for own in listed if (key := _public_key(own))]):
                raise ValueError("it lists no public key for signatures")
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError, ValueError) as error:
            if not self._has_failed:
                cause = str(error) if type(error) is ValueError else type(error).__name__
                kept = len(self._keys)
                log.warning("the issuer's keys cannot be read", issuer=self._settings.issuer, cause=cause, kept=kept)
            self._has_failed = True
        else:
            self._keys, self._has_failed = keys, False
            self.listed = self.listed if listed == self.listed else listed
        finally:
            self._fetching, self._fetched_at = None, self._context.clock.now()

    async def _discover(self) -> str:
        issuer = self._settings.issuer.rstrip("/")
        document = await self._get(f"{issuer}/.well-known/openid-configuration")
        if str(dig(document, "issuer")).rstrip("/") != issuer:
            raise ValueError("its discovery document names another issuer")
        address = parse_url(str(dig(document, "jwks_uri")))
        if issuer.startswith("https:") and not address.startswith("https:"):
            raise ValueError("its keys are not served over HTTPS")
        return address

    async def _get(self, url: str) -> Any:
        response = await self._context.clients.get(url, self._settings.ca_file).get(url)
        if not response.is_success:
            raise ValueError(f"status {response.status_code}")
        return parse_json(response.content)


def _public_key(listed: dict[str, Any]) -> jwk.Key | None:
    if listed.get("kty") in ("RSA", "EC", "OKP") and listed.get("use", "sig") == "sig":
        with suppress(JoseError, ValueError, TypeError, LookupError), warnings.catch_warnings(action="ignore"):
            return jwk.import_key(listed)
    return None
