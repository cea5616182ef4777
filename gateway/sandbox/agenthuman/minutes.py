"""The account's minutes: the plan's, which renew each month and go first, and the purchased ones."""

from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.agenthuman.settings import AgentHumanSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.dates import month_around
from gateway.sandbox.core.replies import Json


@dataclass(slots=True)
class Purchase:
    left: Decimal


class Minutes:
    """The account's funds hold both kinds. Whatever is not purchased is the plan's, and only that can go negative."""

    def __init__(self, account: Account, settings: AgentHumanSettings) -> None:
        self._account, self._settings = account, settings
        self._purchases: list[Purchase] = []  # oldest first
        self._renew_next_month()

    def divide(self, purchased: Decimal | None) -> None:
        """Start afresh from the present funds. With None, the minutes already purchased stay as far as they fit."""
        funds = max(self._total("funds"), ZERO)
        if purchased is not None:
            self._purchases = [Purchase(purchased)]
            self._set("purchased left", purchased)
        self._use_purchased(self._total("purchased left") - funds)
        self._set("purchased total", self._total("purchased left"))
        self._set("included total", funds - self._total("purchased left"))

    def purchase(self, amount: Decimal, lapses_after: float | None = None) -> None:
        self._purchases.append(purchase := Purchase(amount))
        self._account.deposit(amount)
        self._add("purchased total", amount)
        self._add("purchased left", amount)
        self._use_purchased(-self._included_left)  # new minutes first pay for any that were overdrawn
        if lapses_after is not None:
            self._account.after(lapses_after, lambda: self._lapse(purchase))

    def settle(self) -> Decimal:
        """After a charge, take what the plan could not cover from the purchased minutes, and return how much."""
        return self._use_purchased(-self._included_left)

    def report(self, lag: float) -> Json:
        funds, included, purchased, purchased_left = (
            self._account.lagging(name, lag)
            for name in ("funds", "included total", "purchased total", "purchased left")
        )
        # Purchased minutes are debited only when a session ends, so running ones can only come off the plan's.
        left = funds - purchased_left - (self._account.lagging_running(lag) if self._settings.nets_running else ZERO)
        remaining = max(left, ZERO)
        used = included - (left if self._settings.used_passes_total else remaining)
        return {
            "included_minutes": {"total": included, "used": used, "remaining": remaining},
            "purchased_minutes": {"total": purchased, "remaining": purchased_left},
            "total_remaining": remaining + purchased_left,
        }

    @property
    def _included_left(self) -> Decimal:
        return self._total("funds") - self._total("purchased left")

    def _use_purchased(self, wanted: Decimal) -> Decimal:
        taken = ZERO
        while self._purchases and taken < wanted:
            oldest = self._purchases[0]
            part = min(oldest.left, wanted - taken)
            oldest.left -= part
            taken += part
            if not oldest.left:
                del self._purchases[0]
        self._add("purchased left", -taken)
        return taken

    def _lapse(self, purchase: Purchase) -> None:
        self._account.deposit(-purchase.left)
        self._add("purchased left", -purchase.left)
        purchase.left = ZERO

    def _renew_next_month(self) -> None:
        self._account.after(month_around(self._account.now)[1] - self._account.now, self._renew)

    def _renew(self) -> None:
        self._account.deposit(self._total("included total") - self._included_left)
        self._renew_next_month()

    def _total(self, tally: str) -> Decimal:
        return self._account.tallies[tally].total

    def _add(self, tally: str, amount: Decimal) -> None:
        self._account.tallies[tally].add(amount, self._account.now)

    def _set(self, tally: str, amount: Decimal) -> None:
        self._add(tally, amount - self._total(tally))
