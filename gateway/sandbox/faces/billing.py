"""Who pays for a call: credits, or on a paid plan an allowance and a linked ChatGPT account."""

from decimal import Decimal

from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.faces.allowances import CAUSES, Allowances
from gateway.sandbox.faces.catalogue import plan_rates
from gateway.sandbox.faces.errors import NO_CREDIT, Detailed
from gateway.sandbox.faces.pricing import Work
from gateway.sandbox.faces.settings import AllowanceName, FacesSettings
from gateway.sandbox.llm.funds import top_up_if_short


class Billing:
    def __init__(self, account: Account, settings: FacesSettings) -> None:
        self._account, self._settings = account, settings
        self._allowances = Allowances(account, settings)

    def pay(self, usd: Decimal, work: Work | None = None) -> Decimal:
        """Pay `usd` from credits, and `work` from the allowances if they cover it. Return the credits for `work`."""
        for_work = self.uncovered(work) if work else ZERO
        self.admit(usd + for_work)
        self.charge(usd + for_work)
        if work and not for_work:
            self.draw(work)
        return for_work

    def uncovered(self, work: Work, names: tuple[AllowanceName, ...] = CAUSES) -> Decimal:
        """The credits that `work` would take. A spent allowance is a refusal unless credits may stand in."""
        if self._settings.plan == "free" or not work.usd:
            return work.usd
        shortfall = self._allowances.shortfall(names, work.tokens)
        if shortfall and not self._falls_back():
            raise Refused(429, shortfall)
        return work.usd if shortfall else ZERO

    def draw(self, work: Work, names: tuple[AllowanceName, ...] = CAUSES) -> None:
        if self._settings.plan != "free" and work.tokens:
            self._allowances.draw(names, work.tokens)

    def admit(self, usd: Decimal, refusal: Refused | None = None) -> None:
        """A route with a refusal of its own checks its whole estimate. The others may overdraw."""
        if not usd:
            return
        settings = self._settings
        top_up_if_short(self._account, settings, usd)
        needed = ZERO if settings.overdraft and not refusal else usd
        if self._account.balance <= 0 or needed > self._account.balance:
            raise refusal or Refused(402, NO_CREDIT)
        if settings.key_budget is not None:
            left = settings.key_budget - self._account.tallies["key_spent"].total
            if left <= 0 or needed > left:
                raise Refused(settings.budget_status, NO_CREDIT)

    def charge(self, usd: Decimal) -> None:
        self._account.charge(usd)
        self._account.tallies["key_spent"].add(usd, self._account.now)

    def has_chatgpt(self) -> bool:
        return self._settings.plan != "free" and self._settings.chatgpt == "linked"

    def check_chatgpt(self) -> None:
        if self._settings.chatgpt == "refusing" and not self._falls_back():
            body = {"error": "oauth_rejected", "detail": "ChatGPT refused the request", "fallback_available": True}
            raise Detailed(422, body)

    def balance(self, _: Call) -> Json:
        settings = self._settings
        funds: Json = {"balance_usd": self._account.lagging_balance(settings.lag), "has_payment_method": True}
        if settings.wrapped:
            return {"data": funds | {"is_frozen": settings.frozen}}
        activation = {} if settings.is_active is None else {"is_active": settings.is_active}
        return funds | {"iam_id": "u1", "frozen": settings.frozen} | activation

    def subscription(self, _: Call) -> Json:
        return {"plan": self._settings.plan, "rates": plan_rates(), "allowances": self._allowances.summary()}

    def preferences(self, _: Call) -> Json:
        return {"api_fallback": self._settings.api_fallback or self._settings.plan == "free"}

    def _falls_back(self) -> bool:
        return self._settings.plan == "free" or self._settings.api_fallback or self._settings.automatic_fallback
