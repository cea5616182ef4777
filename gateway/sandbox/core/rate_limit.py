"""Requests a minute, over a sliding window."""

import math
from collections import deque

from gateway.sandbox.core.replies import Refused


class RateLimit:
    def __init__(self, *, tells_retry_after: bool) -> None:
        self._tells_retry_after = tells_retry_after
        self._expiries: deque[float] = deque()

    def admit(self, limit: int, now: float) -> dict[str, str]:
        """Count one request and return the headers for its reply, or refuse it."""
        while self._expiries and self._expiries[0] <= now:
            self._expiries.popleft()
        if len(self._expiries) < limit:
            self._expiries.append(now + 60)
            return self._headers(limit)
        wait = math.ceil(self._expiries[0] - now) if self._tells_retry_after else None
        refusal = Refused(429, f"More than {limit} requests a minute", retry_after=wait)
        refusal.headers |= self._headers(limit)
        raise refusal

    def _headers(self, limit: int) -> dict[str, str]:
        return {
            "X-RateLimit-Limit": str(limit),
            "X-RateLimit-Remaining": str(max(limit - len(self._expiries), 0)),
            "X-RateLimit-Reset": str(math.ceil(self._expiries[0])),
        }
