"""Which headers cross the gateway, and in what form."""

from collections.abc import Iterable

from gateway.guard.call import Call
from gateway.ledger.records import digest
from gateway.providers.exchange import Headers

HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer transfer-encoding "
    b"upgrade".split()
)
# Each of these can make a server act on another method or path than the one that was priced.
_OVERRIDES = frozenset(b"x-http-method-override x-http-method x-method-override x-original-url x-rewrite-url".split())
_OTHER_CREDENTIALS = frozenset(b"authorization cookie api-secret api-key x-api-key".split())
_READABLE_ENCODINGS = (b"gzip", b"deflate", b"identity")
_PRICED_BY = (b"content-type", b"content-encoding", b"idempotency-key")


def end_to_end(headers: Iterable[tuple[bytes, bytes]], keep: Iterable[bytes] = ()) -> Headers:
    """Without the headers that belong to one connection."""
    passed, named = [], b""
    for header in headers:
        name = header[0].lower()
        if name not in HOP_BY_HOP:
            passed.append(header)
        elif name == b"connection" and header[1].lower() not in (b"keep-alive", b"close"):
            named += b"," + header[1]
    if not named:
        return passed
    also = {token.strip() for token in named.lower().split(b",")} - {*keep, *_PRICED_BY}
    return [header for header in passed if header[0].lower() not in also]


def for_provider(call: Call, *, reads_reply: bool) -> Headers:
    """The request's headers as the provider, or the guarded app, gets them."""
    site, request = call.place.site, call.request
    swaps = call.keyed and bool(site.secret)
    headers: Headers = []
    swapped: set[bytes] = set()
    has_key = False
    for name, value in request.headers:
        plain = name.replace(b"_", b"-")
        if plain in _OVERRIDES:
            continue
        if swaps and (plain in _OTHER_CREDENTIALS or plain in site.credential_headers):
            # Each header that held the key gets the secret, as a route may read only one of them.
            if name not in swapped and name in site.credential_headers and call.credential.encode("latin-1") in value:
                swapped.add(name)
                headers.append((name, (site.credential_headers[name] + b" " + call.secret.encode("latin-1")).lstrip()))
            continue
        if plain == b"idempotency-key":
            if has_key or not value:
                continue
            has_key = True
            if call.keyed:  # teams share one account, and must not meet each other's keys
                name, value = plain, digest(call.team, value.decode("latin-1"))[:40].encode()
        elif name == b"accept-encoding" and (reads_reply or swaps):  # for its cost, or for an echo of the secret
            offers = [offer.strip() for offer in value.split(b",")]
            value = (
                b", ".join(offer for offer in offers if offer.lower().startswith(_READABLE_ENCODINGS)) or b"identity"
            )
        headers.append((name, value))
    if call.hold and call.place.operation.idempotent and not has_key:
        headers.append((b"idempotency-key", call.hold.id.encode()))
    return headers
