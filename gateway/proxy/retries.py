"""When to try again, and how long to wait first."""

import random
from datetime import UTC
from email.utils import parsedate_to_datetime

from gateway.guard.call import Call

RETRIED_STATUSES = (429, 503)
_FIRST_WAIT = 0.25
_LONGEST_WAIT = 8.0
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


def may_resend(call: Call) -> bool:
    """Whether a request that may have arrived can be sent again without being carried out twice."""
    return call.place.operation.idempotent if call.hold else call.request.method in _SAFE_METHODS


def wait_before_retry(call: Call, first_sent: float, now: float, retry_after: str = "") -> float | None:
    """None: give up now."""
    settings = call.place.site.settings.retry
    if call.attempts >= settings.attempts:
        return None
    backoff = min(_FIRST_WAIT * 2 ** (call.attempts - 1), _LONGEST_WAIT)
    # The jitter goes on top, or all who were told the same time would return together.
    wait = max(backoff / 2, _seconds(retry_after.strip(), now)) + random.uniform(0, backoff / 2)
    return wait if now + wait <= first_sent + settings.deadline else None


def _seconds(retry_after: str, now: float) -> float:
    try:
        if retry_after.replace(".", "", 1).isdecimal():
            return float(retry_after)
        date = parsedate_to_datetime(retry_after)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp() - now
    except (ValueError, OverflowError):
        return 0
