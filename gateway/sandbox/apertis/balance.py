"""The balance reply, in its present shape and its earlier one."""

import math
from decimal import Decimal

from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import month_around, timestamp
from gateway.sandbox.core.replies import Json


class Balance:
    def __init__(self, account: Account, settings: ApertisSettings) -> None:
        self._account, self._settings = account, settings

    def credits(self, _: Call) -> Json:
        quota = self._settings.quota
        payg = self._legacy_payg() if self._settings.legacy_shape else self._payg()
        reply = {"object": "billing_credits", "is_subscriber": quota is not None, "payg": payg}
        return reply if quota is None else reply | {"subscription": self._plan(quota)}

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
            "used_usd": None if limit is None else used,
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
        if settings.quota_rounding != "none":
            used = Decimal(math.floor(used) if settings.quota_rounding == "down" else math.ceil(used))
        start, end = month_around(self._account.now)
        plan: Json = {
            "plan_type": settings.plan_type,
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
