"""The gateway's promise, judged from what the provider did and what the gateway could have known."""

import math
from dataclasses import dataclass

from tests.simulation.provider import A_SECOND, Job, Session
from tests.simulation.rolling import FUND_AHEAD, ROUNDING, RollingPromise

KEEP = 100
LAG = 3
WINDOWS = {"minute": 60, "day": 86400}


@dataclass
class Attempt:
    """An admitted call."""

    team: str
    cost: int
    at: float
    bought: Job | Session | None = None
    is_session: bool = False
    is_voided: bool = False  # An operator found that nothing was billed, which gives the call back too.
    user: str = ""
    most_tokens: int = 0
    tokens: int = 0
    counted_at: float = math.inf  # when the gateway learnt how many tokens it used
    over_at: float = math.inf  # when the gateway learnt how it went, or lost it
    cleared_at: float = math.inf  # when it learnt that nothing more is owed than was billed


class Promise:
    def __init__(self, provider):
        self._provider = provider
        self.attempts = {}
        self.rolling = RollingPromise(self.attempts)
        self.limits = {}
        self._highest = {}
        self.exact = True  # nothing has happened that a lagging balance leaves open to doubt

    def set_limits(self, limits, now):
        self._note_limits(now)
        self.limits = limits
        self._note_limits(now)

    def _note_limits(self, now):
        for (team, per), limit in self.limits.items():
            window = team, per, now // WINDOWS[per]
            self._highest[window] = max(limit, self._highest.get(window, 0))

    def _of(self, team, per, now):
        start = now // WINDOWS[per] * WINDOWS[per]
        return start, [a for a in self.attempts.values() if a.team == team and (a.at >= start or a.is_session)]

    def _billed(self, team, per, now):
        start, attempts = self._of(team, per, now)
        return sum(a.bought.billed(now, start) if a.is_session else a.bought.billed(now) for a in attempts if a.bought)

    def check(self, now):
        assert self._provider.balance(now) >= KEEP - ROUNDING, "the account was overspent"
        self._note_limits(now)
        for team, per in self.limits:
            # A lowered limit cannot take back what was funded under the one before.
            most = max(self._highest.get((team, per, (now - ago) // WINDOWS[per]), 0) for ago in (0, FUND_AHEAD + 60))
            assert self._billed(team, per, now) <= most + ROUNDING, f"team {team} overspent its {per}"

    def check_admission(self, attempt):
        self.rolling.check_admission(attempt)
        for (team, per), limit in self.limits.items():
            if team == attempt.team:
                left = WINDOWS[per] - attempt.at % WINDOWS[per]
                due = min(attempt.cost, A_SECOND * left) if attempt.is_session else attempt.cost
                assert self._billed(team, per, attempt.at) + due <= limit + ROUNDING, "admitted past a budget"

    def check_refusal(self, attempt, reason, began, now):
        team, cost = attempt.team, attempt.cost
        if reason in ("team_budget", "call_limit"):
            fits = self.rolling.surely_fits(attempt, began, now) and all(
                self._claimed(team, per, began, now) + cost <= self.limits[team, per] - ROUNDING for per in WINDOWS
            )
        else:
            assert reason == "account_balance", reason
            fits = cost <= self._surely_left(began, now) - KEEP - ROUNDING
        assert not fits, f"an affordable call was refused for {reason}"

    def _claimed(self, team, per, began, now):
        """The most that the gateway has cause to count against a budget."""
        start, attempts = self._of(team, per, now)
        claimed = 0
        for attempt in attempts:
            bought = attempt.bought
            if attempt.is_session and bought:
                noticed = bought.ends_at + FUND_AHEAD + 5 < began
                claimed += (
                    bought.billed(now, start) if noticed else A_SECOND * (now + FUND_AHEAD - max(bought.at, start))
                )
            elif min(attempt.cleared_at, bought.told_at + 5 if bought else math.inf) >= began:
                claimed += attempt.cost
        return claimed

    def _surely_left(self, began, now):
        provider = self._provider
        if self.exact:
            unanswered = sum(a.cost for a in self.attempts.values() if not a.bought and a.over_at >= began)
            return provider.balance(now) - unanswered
        read_at = began - 1.2  # a refusal rests on a reading about a second old at most
        shown = min(
            provider.balance(read_at - provider.lag + tenth / 10) for tenth in range(int((now - read_at) * 10) + 2)
        )
        doubt = 0
        for attempt in self.attempts.values():
            if attempt.is_session and attempt.bought:
                if attempt.bought.ends_at + FUND_AHEAD + 5 + LAG > read_at:
                    doubt += A_SECOND * (now + FUND_AHEAD - attempt.at) + attempt.cost
            elif attempt.over_at + LAG + 0.3 >= read_at:
                doubt += attempt.cost
        return shown - doubt
