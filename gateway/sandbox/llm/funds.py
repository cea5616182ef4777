"""The automatic top-up, which no balance reply announces."""

from decimal import Decimal

from gateway.sandbox.core.account import Account
from gateway.sandbox.llm.settings import LlmSettings


def top_up_if_short(account: Account, settings: LlmSettings, usd: Decimal) -> None:
    if settings.auto_top_up and usd > account.balance:
        account.deposit(settings.auto_top_up)
