"""Limits over a sliding window: on requests, and on dollars an hour."""

import math
from collections import deque
from decimal import Decimal

from cachetools import LRUCache

from gateway.sandbox.apertis.keys import key_of, on_subscription
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused

WINDOWS_KEPT = 1000
PER_ADDRESS, PER_KEY, PER_PAYG_MODEL = 1500, 3000, 500
# No figure is published for Plus, so it gets that of the plan below it.
PER_PLAN_MODEL = {"lite": 15, "pro": 20, "plus": 20, "max": 30}


class Window:
    def __init__(self, seconds: int) -> None:
        self._seconds = seconds
        self._amounts: deque[tuple[float, Decimal]] = deque()
        self._total = ZERO

    def total(self, now: float) -> Decimal:
        while self._amounts and self._amounts[0][0] <= now:
            self._total -= self._amounts.popleft()[1]
        return self._total

    def add(self, amount: Decimal, now: float) -> None:
        self._total = self.total(now) + amount
        self._amounts.append((now + self._seconds, amount))

    def wait(self, now: float) -> int:
        """Seconds until the oldest amount leaves the window."""
        return math.ceil(self._amounts[0][0] - now) if self._amounts else self._seconds


class RequestLimits:
    def __init__(self, account: Account, settings: ApertisSettings) -> None:
        self._account, self._settings = account, settings
        self._windows: LRUCache[tuple[str, ...], Window] = LRUCache(WINDOWS_KEPT)

    def admit_call(self, call: Call) -> None:
        if self._settings.published_rate_limits:
            # The sandbox listens on loopback, so all of its callers share one address.
            self._admit(("address",), PER_ADDRESS, seconds=180)
            self._admit(("key", key_of(call)), PER_KEY)

    def admit_model(self, call: Call, model: str) -> None:
        if self._settings.published_rate_limits:
            limit = PER_PLAN_MODEL[self._settings.plan_type] if on_subscription(call) else PER_PAYG_MODEL
            self._admit(("model", key_of(call), model), limit)

    def admit_lookup(self) -> None:
        if self._settings.lookup_rate_limit:
            self._admit(("lookup",), self._settings.lookup_rate_limit)

    def _admit(self, scope: tuple[str, ...], limit: int, seconds: int = 60) -> None:
        window, now = self._windows.setdefault(scope, Window(seconds)), self._account.now
        if window.total(now) >= limit:
            refusal = Refused(429, f"More than {limit} requests in {seconds} seconds", retry_after=window.wait(now))
            refusal.headers |= {
                "X-RateLimit-Limit": str(limit),
                "X-RateLimit-Remaining": "0",
                "X-RateLimit-Reset": str(math.ceil(now + window.wait(now))),
            }
            raise refusal
        window.add(Decimal(1), now)
