"""One live session, and what it costs as its rate changes."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

from gateway.sandbox.bithuman.prices import session_pricing_code
from gateway.sandbox.core.account import ZERO, Session
from gateway.sandbox.core.replies import Json

Kind = Literal["cloud", "embed", "relay", "self_hosted"]
StopCode = Literal["INSUFFICIENT_BALANCE", "SESSION_DURATION_LIMIT", "FORBIDDEN"]


@dataclass(eq=False, kw_only=True)
class BithumanSession(Session):
    list_id: str
    kind: Kind
    item: str  # its line in the price list
    model: str | None
    agent_code: str | None
    key_alias: str | None
    rate: Decimal
    reports: bool  # it pays through renewals or beats, and not by the clock
    # Each entry is a second of the session, and the rate that the clock bills from then on.
    rates: list[tuple[int, Decimal]] = field(default_factory=list)
    unpaid_sixtieths: Decimal = ZERO
    last_heard: float | None = None
    idle_since: float | None = None
    terminated: float | None = None
    stop_code: StopCode = "FORBIDDEN"

    @property
    def pricing_code(self) -> str:
        return session_pricing_code(self.item, self.model)

    @property
    def status(self) -> str:
        """What the list says, which for a terminated self-hosted session is not the truth."""
        if not self.live or self.terminated is not None:
            return "ended"
        return "live" if self.idle_since is None else "idle"

    @property
    def in_room(self) -> bool:
        """A terminated cloud avatar stays in its room for a while after its billing stops."""
        with self.account:
            if self.kind == "cloud" and self.terminated is not None:
                return self.model == "essence-1" or self.account.now < self.terminated + 60
            return self.live

    @property
    def burn_rate(self) -> Decimal:
        """The average so far, which understates a session whose camera has come on."""
        if len(self.rates) < 2 or not self.seconds:
            return self.rate
        return round(self.sixtieths(self.started + self.seconds) / self.seconds, 2)

    def sixtieths(self, at: float) -> Decimal:
        """What the clock has billed by then, in a unit that keeps it exact."""
        total, until = ZERO, math.floor(self.elapsed(at))
        for since, rate in reversed(self.rates):
            if since < until:
                total, until = total + rate * (until - since), since
        return total

    def run_up(self, at: float) -> Decimal:
        return self.sixtieths(at) // 60

    def summary(self) -> Json:
        return super().summary() | {"list_id": self.list_id, "status": self.status, "billing_type": self.pricing_code}
