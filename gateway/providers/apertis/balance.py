"""What an Apertis key can spend: dollars, or subscription quota with dollars to fall back on."""

from typing import Any

from gateway.billing import BalanceReading
from gateway.documents import dig, members
from gateway.money import USD, least, read_balance
from gateway.providers.api import amount_used, required_balance

QUOTA = "quota"


def reading_of(document: Any, *, subscription_key: bool) -> BalanceReading:
    payg, plan = members(document, "payg"), members(document, "subscription")
    # Changing a key's limits moves what it can spend, but no money.
    money = {USD: read_balance(payg["account_credits"])} if "account_credits" in payg else {}
    # `subscription` describes the account, so it also shows for a key that cannot use it.
    if not subscription_key:
        return BalanceReading({USD: _dollars(payg)}, balances=money)
    if plan.get("status") == "suspended" or dig(document, "is_subscriber") is False:
        return BalanceReading({QUOTA: 0}, balances={QUOTA: None})
    amounts: dict[str, int | None] = {QUOTA: required_balance(plan.get("cycle_quota_remaining"))}
    if plan.get("payg_fallback_enabled") is True and read_balance(plan.get("payg_limit_usd")) != 0:
        amounts[USD] = least(_dollars(payg), _left(plan, "payg_limit_usd", "payg_spent_usd"))
    return BalanceReading(amounts, balances=money)


def _dollars(payg: dict[str, Any]) -> int | None:
    """The least of the limits that apply to a key. "unlimited" and null are no limit."""
    if "account_credits" in payg:
        key_left = None if payg.get("token_is_unlimited") is True else _limit(payg.get("token_remaining"))
        monthly = _left(payg, "token_monthly_limit_usd", "token_monthly_used_usd")
        return least(required_balance(payg["account_credits"]), key_left, monthly)
    key_left = None if payg.get("is_unlimited") is True else required_balance(payg.get("remaining_usd"))
    return least(key_left, _left(payg, "monthly_limit_usd", "monthly_used_usd"))


def _left(section: dict[str, Any], limit: str, used: str) -> int | None:
    most = _limit(section.get(limit))
    return most - amount_used(section.get(used)) if most else None


def _limit(value: object) -> int | None:
    return None if value in (None, "unlimited") else required_balance(value)
