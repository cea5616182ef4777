"""When to try again, and how long to wait first."""

import random
from collections.abc import Awaitable, Callable
from datetime import UTC
from email.utils import parsedate_to_datetime

from msgspec import Struct

from gateway.clock import Clock
from gateway.transport.headers import Headers, header
from gateway.transport.interface import (
    Dropped,
    Outgoing,
    Response,
    Transport,
    TransportError,
    Unsendable,
    Untrusted,
)

RETRIED_STATUSES = (429, 503)
_FIRST_WAIT = 0.25
_LONGEST_WAIT = 8.0


class Retries(Struct, frozen=True):
    attempts: int
    deadline: float  # In seconds from the first attempt.
    may_resend: bool  # Whether a request that may have arrived can be sent again without being carried out twice.
    is_final: Callable[[Response], Awaitable[bool]]  # Whether a 429 or 503 would only come again.


class Attempts(Struct, frozen=True):
    result: Response | TransportError
    count: int
    may_have_arrived: bool  # One that got no reply may have been carried out.


async def send_with_retries(transport: Transport, request: Outgoing, retries: Retries, clock: Clock) -> Attempts:
    deadline, count, may_have_arrived = clock.now() + retries.deadline, 0, False
    while True:
        count += 1
        result: Response | TransportError
        try:
            result = await transport.send(request)
            again = result.status in RETRIED_STATUSES and not await retries.is_final(result)
        except TransportError as error:
            result, dropped = error.with_traceback(None), isinstance(error, Dropped)
            may_have_arrived |= dropped
            again = retries.may_resend if dropped else not isinstance(error, Untrusted | Unsendable)
        if not again or count >= retries.attempts:
            return Attempts(result, count, may_have_arrived)
        asked = retry_after(result.headers, clock.now()) if isinstance(result, Response) else 0
        backoff = min(_FIRST_WAIT * 2 ** (count - 1), _LONGEST_WAIT)
        # The jitter goes on top, or all who were told the same time would return together.
        wait = max(backoff / 2, asked) + random.uniform(0, backoff / 2)
        if clock.now() + wait > deadline:
            return Attempts(result, count, may_have_arrived)
        if isinstance(result, Response):
            result.close()
        await clock.sleep(wait)


def retry_after(headers: Headers, now: float) -> float:
    """The seconds that a reply asks for. A date is set against the provider's own clock where the reply shows that."""
    text = header(headers, b"retry-after").strip()
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    return max(0, (_moment(text) or 0) - (_moment(header(headers, b"date")) or now))


def _moment(text: str) -> float | None:
    try:
        date = parsedate_to_datetime(text)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
