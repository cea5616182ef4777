"""Who pays for a call, the subscription's quota or the account's dollars, and the limits on each."""

from decimal import Decimal

from gateway.sandbox.apertis.errors import NO_CODE
from gateway.sandbox.apertis.keys import in_organization, on_subscription
from gateway.sandbox.apertis.pricing import Step
from gateway.sandbox.apertis.rate_limits import Window
from gateway.sandbox.apertis.records import Entry
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import month_around
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.llm.funds import top_up_if_short

MILLIONTH = Decimal("0.000001")


class Billing:
    def __init__(self, account: Account, settings: ApertisSettings) -> None:
        self._account, self._settings = account, settings
        self._hour = Window(3600)
        account.reset_monthly("month_spent", "account_month_spent", "quota_used", "fallback_spent")
        self._lapsed = False
        self._await_cycle_end()

    def pay(self, call: Call, steps: list[Step]) -> list[Entry]:
        """Pay for every step of a call, or refuse it and pay for none."""
        entries, quota = self.admit(call, steps)
        self._charge(call, sum((entry.usd for entry in entries), ZERO))
        self._account.tallies["quota_used"].add(quota, self._account.now)
        return entries

    def admit(self, call: Call, steps: list[Step]) -> tuple[list[Entry], Decimal]:
        """Refuse a call that cannot be paid for, or return its entries and the quota that it would draw."""
        if on_subscription(call):
            entries, quota = self._share_with_plan(call, steps)
        else:
            entries, quota = [Entry(step.model, step.usage, "credits", step.usd) for step in steps], ZERO
        if usd := sum((entry.usd for entry in entries), ZERO):
            estimate = sum((min(step.estimate, entry.usd) for step, entry in zip(steps, entries, strict=True)), ZERO)
            top_up_if_short(self._account, self._settings, usd)
            self._check_limits(call, usd, estimate if self._settings.overdraft else usd)
        return entries, quota

    def refund(self, call: Call, usd: Decimal) -> None:
        self._charge(call, -usd)

    def _await_cycle_end(self) -> None:
        self._account.after(month_around(self._account.now)[1] - self._account.now, self._end_cycle)

    def _end_cycle(self) -> None:
        """A cancelled plan serves until its cycle ends."""
        self._lapsed = self._settings.subscription_status == "cancelled"
        self._await_cycle_end()

    def _share_with_plan(self, call: Call, steps: list[Step]) -> tuple[list[Entry], Decimal]:
        settings = self._settings
        self._lapsed &= settings.subscription_status == "cancelled"
        if settings.quota is None or settings.subscription_status == "suspended" or self._lapsed:
            raise Refused(402, "The subscription is not active", settings.lapsed_code)
        left = available = max(settings.quota - self._account.tallies["quota_used"].total, ZERO)
        entries = []
        for step in steps:
            if step.quota is not None and step.quota <= left:
                entries.append(Entry(step.model, step.usage, "subscription"))
                left -= step.quota
            elif not settings.fallback or settings.fallback_limit == 0:
                if step.quota is None:
                    raise Refused(403, f"The plan does not include {step.model}", "model_not_allowed")
                raise self._out_of_money(call, "The plan's quota is used up")
            elif step.quota and left and settings.split_payment:
                usd = (step.usd * (step.quota - left) / step.quota).quantize(MILLIONTH)
                entries.append(Entry(step.model, step.usage, "subscription_and_credits", usd))
                left = ZERO
            else:
                entries.append(Entry(step.model, step.usage, "credits", step.usd))
        return entries, available - left

    def _check_limits(self, call: Call, usd: Decimal, estimate: Decimal) -> None:
        settings, account = self._settings, self._account
        if not _covers(account.balance, estimate):
            raise self._out_of_money(call, "The balance is too low", is_balance=True)
        for tally, limit in self._limits(call).items():
            spent, needed = account.tallies[tally].total, usd
            if tally in ("key_spent", "organization_spent"):
                needed = estimate
            # Nothing is reserved against a key's lifetime limit, so calls not yet billed can overshoot it.
            if tally == "key_spent" and settings.overdraft:
                spent = account.lagging(tally, settings.lag)
            if limit is not None and not _covers(limit - spent, needed):
                raise self._out_of_money(call, "A spending limit is used up", is_balance=tally == "organization_spent")
        hourly = settings.hourly_limit
        if hourly is not None and not _covers(hourly - self._hour.total(account.now), estimate):
            wait = self._hour.wait(account.now)
            raise Refused(429, "The key's hourly spend is used up", "api_key_spend_rate_exceeded", wait)

    def _charge(self, call: Call, usd: Decimal) -> None:
        self._account.charge(usd)
        if usd and self._settings.hourly_limit is not None:
            self._hour.add(usd, self._account.now)
        for name in self._limits(call):
            tally = self._account.tallies[name]
            tally.add(max(usd, -tally.total), self._account.now)  # A refund may come after the monthly reset.

    def _limits(self, call: Call) -> dict[str, Decimal | None]:
        """The limits on this call's dollars, by the tally that counts towards each."""
        settings = self._settings
        limits = {"account_month_spent": settings.account_monthly_limit, "workspace_spent": settings.workspace_limit}
        if in_organization(call):
            limits["organization_spent"] = settings.organization_limit
        if on_subscription(call):
            limits["fallback_spent"] = settings.fallback_limit
        if not on_subscription(call) or settings.key_limits_cap_fallback:
            limits |= {"key_spent": settings.key_limit, "month_spent": settings.monthly_limit}
        return limits

    def _out_of_money(self, call: Call, message: str, *, is_balance: bool = False) -> Refused:
        """Apertis's pages disagree on the status, and each status has its own codes."""
        status = self._settings.out_of_money_status
        empty = "insufficient_org_quota" if in_organization(call) else "insufficient_user_quota"
        for_balance, for_limit = {
            401: (NO_CODE, NO_CODE),
            402: (self._settings.empty_balance_code, "quota_exceeded"),
            403: (empty, "pre_consume_token_quota_failed"),
        }[status]
        return Refused(status, message, for_balance if is_balance else for_limit)


def _covers(available: Decimal, needed: Decimal) -> bool:
    return available > 0 and needed <= available
