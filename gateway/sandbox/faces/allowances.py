"""The tokens that a paid plan includes, each counted over its own period."""

from dataclasses import dataclass

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.dates import month_around, timestamp
from gateway.sandbox.core.replies import Json
from gateway.sandbox.faces.settings import AllowanceName, FacesSettings

UNLIMITED = -1
CAUSES: tuple[AllowanceName, ...] = ("cause_5h", "cause_week", "cause_month")
COMPILING: tuple[AllowanceName, ...] = ("compile_month",)
PERIOD_SECONDS = {"cause_5h": 5 * 3600, "cause_week": 7 * 24 * 3600}
# Faces publishes no figure for compiling, so that one is made up.
CONNECT_LIMITS = {"cause_5h": 1_600_000, "cause_week": 6_250_000, "cause_month": 25_000_000, "compile_month": 1_000_000}
PLAN_FACTORS = {"connect": 1, "pro": 3}


@dataclass(frozen=True, slots=True)
class Period:
    used: int
    ends: float


class Allowances:
    def __init__(self, account: Account, settings: FacesSettings) -> None:
        self._account, self._settings = account, settings
        self._periods: dict[AllowanceName, Period] = {}

    def shortfall(self, names: tuple[AllowanceName, ...], tokens: int) -> str | None:
        """Describe the first of these allowances that cannot cover the tokens."""
        for name in names:
            limit, period = self._limit(name), self._period(name)
            if limit != UNLIMITED and period.used + tokens > limit:
                return f"The {name} allowance is spent until {timestamp(period.ends)}"
        return None

    def draw(self, names: tuple[AllowanceName, ...], tokens: int) -> None:
        for name in names:
            period = self._period(name)
            self._periods[name] = Period(period.used + tokens, period.ends)

    def summary(self) -> Json | None:
        return None if self._settings.plan == "free" else {name: self._summary(name) for name in CAUSES + COMPILING}

    def _summary(self, name: AllowanceName) -> Json:
        limit, period = self._limit(name), self._period(name)
        remaining = UNLIMITED if limit == UNLIMITED else max(limit - period.used, 0)
        return {"limit": limit, "used": period.used, "remaining": remaining, "resets_at": timestamp(period.ends)}

    def _limit(self, name: AllowanceName) -> int:
        settings = self._settings
        if name in settings.allowances:
            return settings.allowances[name]
        if name == "cause_month" and settings.allowance is not None:
            return settings.allowance
        return CONNECT_LIMITS[name] * PLAN_FACTORS[settings.plan] if settings.plan in PLAN_FACTORS else UNLIMITED

    def _period(self, name: AllowanceName) -> Period:
        now, period = self._account.now, self._periods.get(name)
        if period and now < period.ends:
            return period
        return Period(0, now + PERIOD_SECONDS[name] if name in PERIOD_SECONDS else month_around(now)[1])
