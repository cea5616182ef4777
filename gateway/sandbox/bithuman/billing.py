"""Moving credits in and out of the account, with a usage row for each move."""

from decimal import Decimal

from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.bithuman.usage import REFUND_PREFIX, Usage
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.replies import Refused

SUSPENDED_BELOW = -11


class Billing:
    def __init__(self, account: Account, settings: BithumanSettings) -> None:
        self.account = account
        self.settings = settings
        self.usage = Usage(account, settings)

    def require(self, cost: Decimal = ZERO) -> None:
        """Refuse unless the account is in credit and can pay `cost`."""
        if self.settings.enterprise:
            return
        balance = self.account.balance
        if balance < SUSPENDED_BELOW:
            raise Refused(403, "The account is suspended", "ACCOUNT_SUSPENDED")
        if balance <= 0 or balance < cost:
            raise Refused(402, "Insufficient credits")

    def charge(self, amount: Decimal, pricing_code: str, agent: str | None, room: str | None = None) -> None:
        if amount:
            self.account.charge(amount)
            self.usage.add("charge", amount, pricing_code, agent, room)

    def refund(self, amount: Decimal, pricing_code: str, agent: str | None) -> None:
        self.account.charge(-amount)
        self.usage.add("refund", amount, REFUND_PREFIX + pricing_code, agent)

    def top_up(self, amount: Decimal) -> None:
        self.account.deposit(amount)
        self.account.tallies["top-ups"].add(amount, self.account.now)
        self.usage.add("grant", amount, "credit_purchase")

    def grant_plan_credits(self, amount: Decimal) -> None:
        self.account.deposit(amount)
        self.usage.add("grant", amount, f"membership_{self.settings.plan or 'pro'}")
