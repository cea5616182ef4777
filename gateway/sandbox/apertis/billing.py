"""Who pays for a call, the subscription's quota or the account's dollars, and the limits on each."""

from decimal import Decimal
from typing import Literal

from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import month_around, timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.settings import Amount
from gateway.sandbox.llm.tokens import LlmSettings

Payer = Literal["credits", "subscription"]
# Apertis's pages disagree on how it refuses. By status: the code for an empty account, then for any other limit.
OUT_OF_MONEY_CODES = {
    402: ("insufficient_balance", "quota_exceeded"),
    403: ("insufficient_user_quota", "pre_consume_token_quota_failed"),
    401: ("", ""),
}


class ApertisSettings(LlmSettings):
    key_limit: Amount | None = None
    monthly_limit: Amount | None = None
    quota: Amount | None = None
    subscription_status: Literal["active", "cancelled", "suspended"] = "active"
    fallback: bool = False
    fallback_limit: Amount | None = None
    legacy_shape: bool = False
    out_of_money_status: Literal[401, 402, 403] = 402
    failing_models: tuple[str, ...] = ()


class Billing:
    def __init__(self, account: Account, settings: ApertisSettings) -> None:
        self._account, self._settings = account, settings
        account.reset_monthly("month_spent", "quota_used", "fallback_spent")

    def pay(self, usd: Decimal, quota: Decimal, *, subscription: bool) -> Payer:
        settings = self._settings
        if not subscription:
            self._pay_usd(usd, key_spent=settings.key_limit, month_spent=settings.monthly_limit)
            return "credits"
        if settings.quota is None or settings.subscription_status == "suspended":
            raise Refused(402, "The subscription is not active", "subscription_expired")
        if self._fits(quota, "quota_used", settings.quota):
            self._account.tallies["quota_used"].add(quota, self._account.now)
            return "subscription"
        if not settings.fallback or settings.fallback_limit == 0:
            raise self._out_of_money("The plan's quota is used up", account_is_empty=False)
        self._pay_usd(usd, fallback_spent=settings.fallback_limit)
        return "credits"

    def credits(self, _: Call) -> Json:
        subscribed = self._settings.quota is not None
        payg = self._legacy_payg() if self._settings.legacy_shape else self._payg()
        reply = {"object": "billing_credits", "is_subscriber": subscribed, "payg": payg}
        return reply if self._settings.quota is None else reply | {"subscription": self._plan(self._settings.quota)}

    def _pay_usd(self, usd: Decimal, **limits: Decimal | None) -> None:
        """Charge the account, and count the charge in the tally that each limit is named for."""
        if usd and usd > self._account.balance:
            raise self._out_of_money("The balance is too low", account_is_empty=True)
        if not all(self._fits(usd, tally, limit) for tally, limit in limits.items()):
            raise self._out_of_money("A spending limit is used up", account_is_empty=False)
        self._account.charge(usd)
        for tally in limits:
            self._account.tallies[tally].add(usd, self._account.now)

    def _fits(self, amount: Decimal, tally: str, limit: Decimal | None) -> bool:
        return not amount or limit is None or self._account.tallies[tally].total + amount <= limit

    def _out_of_money(self, message: str, *, account_is_empty: bool) -> Refused:
        status = self._settings.out_of_money_status
        for_account, for_limit = OUT_OF_MONEY_CODES[status]
        return Refused(status, message, for_account if account_is_empty else for_limit)

    def _shown(self, tally: str) -> Decimal:
        return self._account.lagging(tally, self._settings.lag)

    def _payg(self) -> Json:
        limit, used = self._settings.key_limit, self._shown("key_spent")
        return {
            "account_credits": self._shown("funds"),
            "token_used": used,
            "token_total": "unlimited" if limit is None else limit,
            "token_remaining": "unlimited" if limit is None else max(limit - used, ZERO),
            "token_is_unlimited": limit is None,
        } | self._monthly("token_")

    def _legacy_payg(self) -> Json:
        limit, used = self._settings.key_limit, self._shown("key_spent")
        return {
            "remaining_usd": None if limit is None else max(limit - used, ZERO),
            "used_usd": used,
            "total_usd": limit,
            "is_unlimited": limit is None,
        } | self._monthly("")

    def _monthly(self, prefix: str) -> Json:
        if self._settings.monthly_limit is None:
            return {}
        return {
            f"{prefix}monthly_limit_usd": self._settings.monthly_limit,
            f"{prefix}monthly_used_usd": self._shown("month_spent"),
            "monthly_reset_day": 1,
        }

    def _plan(self, quota: Decimal) -> Json:
        settings, used = self._settings, self._shown("quota_used")
        start, end = month_around(self._account.now)
        plan: Json = {
            "plan_type": "pro",
            "status": settings.subscription_status,
            "cycle_quota_limit": quota,
            "cycle_quota_used": used,
            "cycle_quota_remaining": max(quota - used, ZERO),
            "cycle_start": timestamp(start),
            "cycle_end": timestamp(end),
            "payg_fallback_enabled": settings.fallback,
        }
        if settings.fallback:
            plan["payg_spent_usd"] = self._shown("fallback_spent")
            if settings.fallback_limit is not None:
                plan["payg_limit_usd"] = settings.fallback_limit
        return plan
