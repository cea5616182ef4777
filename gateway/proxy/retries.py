"""When to try again, and how long to wait first."""

import random
from datetime import UTC
from email.utils import parsedate_to_datetime

from gateway.guard.call import Call
from gateway.providers.exchange import Reply

RETRIED_STATUSES = (429, 503)
# The OpenAI and Anthropic SDKs obey this. Without it they sleep for as long as `Retry-After` says.
NO_RETRY = (b"x-should-retry", b"false")
LONGEST_CLIENT_WAIT = 60
_FIRST_WAIT = 0.25
_LONGEST_WAIT = 8.0
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


def may_resend(call: Call) -> bool:
    """Whether a request that may have arrived can be sent again without being carried out twice."""
    return call.place.operation.idempotent if call.hold else call.request.method in _SAFE_METHODS


def wait_before_retry(call: Call, first_sent: float, now: float, asked: float = 0) -> float | None:
    """None: give up now."""
    settings = call.place.site.settings.retry
    if call.attempts >= settings.attempts:
        return None
    backoff = min(_FIRST_WAIT * 2 ** (call.attempts - 1), _LONGEST_WAIT)
    # The jitter goes on top, or all who were told the same time would return together.
    wait = max(backoff / 2, asked) + random.uniform(0, backoff / 2)
    return wait if now + wait <= first_sent + settings.deadline else None


def retry_after(reply: Reply, now: float) -> float:
    """The seconds that a reply asks for. A date is set against the provider's own clock where the reply shows that."""
    text = reply.header(b"retry-after").strip()
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    return max(0, (_moment(text) or 0) - (_moment(reply.header(b"date")) or now))


def _moment(text: str) -> float | None:
    try:
        date = parsedate_to_datetime(text)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
