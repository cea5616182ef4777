"""Which headers cross the gateway, and in what form."""

from functools import lru_cache

from gateway import labels
from gateway.ledger.records import digest
from gateway.pipeline.locations import through_gateway
from gateway.pipeline.reply_reader import read_so_far
from gateway.pipeline.usage_filter import ASK_FOR_USAGE
from gateway.pipeline.values import Admitted, GuardedCall, Request
from gateway.runtime.credentials import Credentials
from gateway.transport.headers import Headers, end_to_end, without
from gateway.transport.interface import Response
from gateway.transport.retries import RETRIED_STATUSES, retry_after

# The OpenAI and Anthropic SDKs obey this. Without it they sleep for as long as `Retry-After` says.
NO_RETRY = (b"x-should-retry", b"false")
LONGEST_CLIENT_WAIT = 60

# Each of these can make a server act on another method or path than the one that was priced.
_OVERRIDES = frozenset(b"x-http-method-override x-http-method x-method-override x-original-url x-rewrite-url".split())
_READABLE_ENCODINGS = (b"gzip", b"deflate", b"identity")
_PRICED_BY = (b"content-type", b"content-encoding", b"idempotency-key")
_REWRITTEN = (b"idempotency-key", b"content-length", b"accept-encoding")
_BODILESS = (101, 204, 304)


def for_provider(request: Request, call: GuardedCall, admitted: Admitted | None, reads_reply: bool) -> Headers:
    credentials, caller, swaps = call.route.upstream.credentials, call.caller, call.swaps_secret
    headers: Headers = []
    swapped: set[bytes] = set()
    has_idempotency_key, special = False, _special(credentials)
    for name, value in call.headers:
        if name not in special and b"_" not in name:
            headers.append((name, value))
            continue
        plain = name.replace(b"_", b"-")
        if plain in _OVERRIDES or plain == labels.HEADER:
            continue
        if swaps and plain in credentials.all_headers:
            # Each header that held the key gets the secret, as a route may read only one of them.
            if name not in swapped and name in credentials.headers and caller.credential.encode("latin-1") in value:
                swapped.add(name)
                headers.append((name, credentials.headers[name].header_value(caller.secret)))
            continue
        if plain == b"idempotency-key":
            if has_idempotency_key or not value:
                continue
            has_idempotency_key = True
            if caller.has_key:  # Teams share one account, and must not meet each other's idempotency keys.
                name, value = plain, digest(caller.first_team, value.decode("latin-1"))[:40].encode()
        elif name == b"content-length" and admitted:  # The body may have been edited.
            value = b"%d" % request.body.size
        elif name == b"accept-encoding" and (call.creates or (admitted and ASK_FOR_USAGE in admitted.edits)):
            value = b"identity"  # An event of a compressed stream can be neither taken out nor kept back.
        elif name == b"accept-encoding" and (reads_reply or swaps):  # It is read for a cost, or for the secret.
            offers = [offer.strip() for offer in value.split(b",")]
            value = (
                b", ".join(offer for offer in offers if offer.lower().startswith(_READABLE_ENCODINGS)) or b"identity"
            )
        headers.append((name, value))
    if admitted and call.route.operation.idempotent and not has_idempotency_key:
        headers.append((b"idempotency-key", admitted.hold.id.encode()))
    return headers if request.to_own_app else end_to_end(headers, (*credentials.headers, *_PRICED_BY))


@lru_cache(maxsize=64)
def _special(credentials: Credentials) -> frozenset[bytes]:
    """Any other header passes as it is."""
    return frozenset([*_OVERRIDES, *_REWRITTEN, labels.HEADER, *credentials.all_headers])


def for_caller(request: Request, call: GuardedCall, response: Response, retried: bool, now: float) -> Headers:
    headers = through_gateway(end_to_end(response.headers), call.route, request.scope.get("root_path", ""))
    if response.status in _BODILESS:  # The server would wait for a body of that length.
        return without(headers, b"content-length")
    if response.status < 400:
        return headers
    gave_up = response.status in RETRIED_STATUSES and (retried or retry_after(headers, now) > LONGEST_CLIENT_WAIT)
    if gave_up or call.route.abilities.is_out_of_money(read_so_far(response)):
        return [*without(headers, NO_RETRY[0]), NO_RETRY]
    return headers
