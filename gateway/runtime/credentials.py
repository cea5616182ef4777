"""Finds the credential in a request, and puts the provider's secret in its place."""

import re
from collections.abc import Iterator
from urllib.parse import quote, unquote_to_bytes

from gateway.policy.credentials import Credential, basic_login
from gateway.refusal import Refusal
from gateway.transport.headers import Headers

_SHORTEST_SECRET = 8  # Anything shorter would turn up in innocent text.
_OTHER_HEADERS = frozenset(b"authorization cookie api-secret api-key x-api-key x-goog-api-key".split())


class Credentials:
    def __init__(self, places: list[Credential]) -> None:
        self.headers = {place.name.encode(): place for place in places if not place.in_query}
        self.all_headers = _OTHER_HEADERS | self.headers.keys()  # Those that any provider takes a key in.
        self._parameters = [place.name.encode() for place in places if place.in_query]
        self._basic = next((place for place in places if place.is_basic), None)

    def find(self, headers: Headers, query: bytes) -> bytes:
        found: dict[bytes, bytes] = {}
        for name, value in headers:
            if (place := self.headers.get(name)) is None:
                continue
            if place.scheme and value[: len(place.scheme) + 1].lower() == f"{place.scheme.lower()} ".encode():
                value = value[len(place.scheme) + 1 :]
            if found.setdefault(name, value.strip()) != value.strip():
                raise Refusal("bad_key", f"The request has two different {name.decode()} headers.")
        for name in self.headers:
            if found.get(name):
                return found[name]
        in_query = (
            {value for _, name, value in _parameters(query) if name in self._parameters and value}
            if self._parameters
            else ()
        )
        if len(in_query) > 1:
            raise Refusal("bad_key", "The request's query has two different keys.")
        return next(iter(in_query), b"")

    def keys_in(self, credential: str) -> tuple[str, ...]:
        """What may be a gateway key: the credential, or either half of a Basic login."""
        return (credential, *filter(None, basic_login(credential))) if self._basic else (credential,)

    def forms_of(self, secret: str) -> list[bytes]:
        """Every spelling in which the provider could echo a secret."""
        encoded = self._basic.header_value(secret).split()[-1].decode("latin-1") if self._basic else secret
        halves = basic_login(encoded) if self._basic else ()
        forms = {secret, encoded, max(halves, key=len, default=secret)}
        escaped = {quote(form, safe=safe) for form in forms for safe in ("", "/")}
        in_lower_case = {re.sub("%..", lambda escape: escape[0].lower(), form) for form in escaped}
        forms |= {*escaped, *in_lower_case, *(form.replace("/", r"\/") for form in forms)}
        return [form.encode("latin-1") for form in forms if len(form) >= _SHORTEST_SECRET]

    def query_with(self, query: bytes, credential: str, secret: str) -> bytes:
        """Any other key in the query is dropped, so that the call cannot be billed to another account."""
        if not (self._parameters and query):
            return query
        names, kept = [name.lower() for name in self._parameters], []
        for raw, name, value in _parameters(query):
            if name.lower() not in names:
                kept.append(raw)
            elif name in self._parameters and value == credential.encode("latin-1"):
                kept.append(b"%s=%s" % (name, quote(secret, safe="").encode()))
        return b"&".join(kept)


def _parameters(query: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each as it was sent, and its decoded name and value."""
    for raw in query.split(b"&"):
        name, _, value = raw.partition(b"=")
        yield raw, unquote_to_bytes(name), unquote_to_bytes(value).strip()
