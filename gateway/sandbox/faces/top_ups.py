"""The top-up route. It adds no money, but it refuses a repeat as Faces does."""

from cachetools import TTLCache

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import reached
from gateway.sandbox.faces.errors import coded

REPEAT_SECONDS = 120
AMOUNTS_KEPT = 1000


class TopUps:
    def __init__(self, account: Account) -> None:
        self._recent: TTLCache[float, bool] = TTLCache(AMOUNTS_KEPT, REPEAT_SECONDS, lambda: account.now)

    def request(self, call: Call) -> Json:
        amount = call.fields.get("amount_usd", call.fields.get("amount"))
        if isinstance(amount, int | float):
            if amount in self._recent:
                raise coded(409, "duplicate_topup", "The same amount was added less than two minutes ago")
            self._recent[amount] = True
        return reached(call)
