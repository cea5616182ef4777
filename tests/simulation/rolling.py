"""The rolling budgets of each user, judged by brute force from what the provider billed."""

import math
from dataclasses import dataclass

from tests.simulation.provider import A_SECOND

ROUNDING = 0.05  # Sessions are metered by the millisecond.
FUND_AHEAD = 10


@dataclass(frozen=True)
class Rolling:
    unit: str
    seconds: int
    late: int  # It may free what was spent this much too late.
    limits: tuple[int, ...]

    def most(self, attempt):
        return {"credits": attempt.cost, "calls": 1, "tokens": attempt.most_tokens}[self.unit]

    def used(self, attempt, since, now, refunds_until):
        """What the provider billed for an attempt after `since` and up to `now`."""
        bought = attempt.bought
        if bought and attempt.is_session and self.unit == "credits":
            return bought.billed(now, since)
        if attempt.is_voided or not (bought and since < attempt.at <= now):
            return 0
        return 1 if self.unit == "calls" else attempt.tokens if self.unit == "tokens" else bought.billed(refunds_until)

    def claimed(self, attempt, began, now):
        """The most that the gateway has cause to count."""
        since = began - self.seconds - self.late - 0.1
        if attempt.is_session and attempt.bought and self.unit == "credits":
            ends_at = min(now, attempt.bought.ends_at + FUND_AHEAD + 5) + FUND_AHEAD
            return max(attempt.cost * (attempt.at > since), A_SECOND * (ends_at - max(attempt.at, since)))
        if attempt.at + FUND_AHEAD * attempt.is_session <= since or attempt.cleared_at < began:
            return 0
        return attempt.tokens if self.unit == "tokens" and attempt.counted_at < began else self.most(attempt)


ROLLING = (
    Rolling("credits", 20, 60, (600, 1500, 5000)),
    Rolling("calls", 15, 1, (3, 6, 20)),
    Rolling("tokens", 30, 60, (300, 900)),
)


class RollingPromise:
    """Each user of each team has an allowance of its own."""

    def __init__(self, attempts):
        self._attempts = attempts
        self.limits = {}  # A budget that is missing is not in the policy just now.
        self._edits = []

    def set_limits(self, limits, now):
        self.limits = limits
        self._edits.append((now, limits))

    def _alike(self, attempt):
        return [own for own in self._attempts.values() if (own.team, own.user) == (attempt.team, attempt.user)]

    def check_admission(self, attempt):
        now = attempt.at
        for budget, limit in self.limits.items():
            used = sum(budget.used(own, now - budget.seconds, now, now) for own in self._alike(attempt))
            most = budget.most(attempt)
            assert not most or used + most <= limit + ROUNDING, f"admitted past a rolling window of {budget.unit}"

    def surely_fits(self, attempt, began, now):
        return all(
            sum(budget.claimed(own, began, now) for own in self._alike(attempt)) + budget.most(attempt) <= limit
            for budget, limit in self.limits.items()
        )

    def check_every_span(self, now):
        first = self._edits[0][0]
        for attempt in {(own.team, own.user): own for own in self._attempts.values()}.values():
            alike = self._alike(attempt)
            for budget in ROLLING:
                for end in [*(own.at for own in alike), *range(int(first), int(now), 5)]:
                    used = sum(budget.used(own, end - budget.seconds, end, now) for own in alike)
                    limit = self._highest(budget, end - budget.seconds - FUND_AHEAD, end)
                    assert used <= limit + ROUNDING, f"a span admitted more {budget.unit} than its limit"

    def _highest(self, budget, since, until):
        ends = [at for at, _ in self._edits[1:]] + [math.inf]
        in_force = [
            limits for (at, limits), end in zip(self._edits, ends, strict=True) if at <= until and end >= since - 2
        ]
        return max((limits.get(budget, math.inf) for limits in in_force), default=math.inf)
