"""Calls a minute, as buckets that refill steadily. They apply only to an account with a plan."""

import math
from collections import defaultdict

from gateway.sandbox.bithuman.plans import PLANS
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused

GENERATE_PATHS = ("/v1/agent/generate", "/v1/dynamics/generate", "/v1/video/generate")
# These limits go by IP address. The stand-in takes all of its callers to share one, as a gateway's do.
PER_ADDRESS_PATHS = ("/v1/runtime-tokens/mint", "/v1/embed-tokens/request", "/v1/me")
PER_ADDRESS = 120
FAILED_AUTHENTICATIONS = 30


class Bucket:
    def __init__(self) -> None:
        self._used = self._at = 0.0

    def check(self, size: int, now: float) -> None:
        self._used = max(self._used - max(now - self._at, 0) * size / 60, 0)
        self._at = now
        if (excess := round(self._used + 1 - size, 4)) > 0:
            refusal = Refused(429, f"More than {size} calls a minute", retry_after=math.ceil(excess * 60 / size))
            refusal.headers |= self._headers(size)
            raise refusal

    def take(self, size: int, now: float) -> dict[str, str]:
        self.check(size, now)
        self._used += 1
        return self._headers(size)

    def _headers(self, size: int) -> dict[str, str]:
        return {
            "X-RateLimit-Limit": str(size),
            "X-RateLimit-Remaining": str(max(math.floor(round(size - self._used, 4)), 0)),
            "X-RateLimit-Reset": str(math.ceil(self._at + self._used * 60 / size)),
        }


class RateLimits:
    def __init__(self, account: Account, settings: BithumanSettings) -> None:
        self._account, self._settings = account, settings
        self._buckets: defaultdict[str, Bucket] = defaultdict(Bucket)

    def admit(self, call: Call) -> dict[str, str]:
        plan, path, now = PLANS.get(self._settings.plan), call.record.path, self._account.now
        if plan is None:
            return {}
        if path in PER_ADDRESS_PATHS:
            self._buckets["address"].take(PER_ADDRESS, now)
        if path.startswith("/v1/runtime-tokens"):
            return {}
        if call.record.method == "GET":
            return self._buckets["reads"].take(plan.reads, now)
        if path in GENERATE_PATHS:
            return self._buckets["generates"].take(plan.generates, now)
        return self._buckets["writes"].take(plan.writes, now)

    def check_failed_authentications(self) -> None:
        if self._settings.plan:
            self._buckets["failures"].check(FAILED_AUTHENTICATIONS, self._account.now)

    def count_failed_authentication(self) -> None:
        if self._settings.plan:
            self._buckets["failures"].take(FAILED_AUTHENTICATIONS, self._account.now)
