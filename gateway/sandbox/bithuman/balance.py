"""The two routes that report the balance."""

from decimal import Decimal

from gateway.sandbox.bithuman.billing import SUSPENDED_BELOW
from gateway.sandbox.bithuman.pricing import listed_models
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes


class Balance:
    def __init__(self, account: Account, settings: BithumanSettings) -> None:
        self._account, self._settings = account, settings

    def routes(self) -> Routes:
        return {"GET /v2/credit-summaries": self._summary, "GET /v1/me": self._me}

    def _summary(self, _: Call) -> Json:
        balance, plan, top_ups = self._credits()
        summary = {
            "balance": balance,
            "plan_credits": plan,
            "topup_credits": top_ups,
            "is_enterprise": self._settings.enterprise,
            "minutes_estimate": {name: int(max(balance, ZERO) / rate) for name, rate in self._rates().items() if rate},
        }
        if self._settings.shows_user_id:
            summary |= {"user_id": self._settings.user_id, "isEnterprisePlanUser": self._settings.enterprise}
        return {"success": True, "data": summary}

    def _me(self, _: Call) -> Json:
        (balance, plan, top_ups), enterprise = self._credits(), self._settings.enterprise
        plan_name = self._settings.plan or ("enterprise" if enterprise else "pro")
        user = {
            "user_id": self._settings.user_id,
            "plan": plan_name,
            "plan_code": f"membership_{plan_name}",
            "credit_balance": balance,
            "plan_credits_remaining": plan,
            "topup_credits_remaining": top_ups,
            "account_status": "suspended" if balance < SUSPENDED_BELOW and not enterprise else "active",
        }
        return {"data": user, "status": "success", "status_code": 200}

    def _credits(self) -> tuple[Decimal, Decimal, Decimal]:
        """The balance, then its plan and top-up parts. Reward credits and debt are in neither part."""
        balance = self._account.lagging_balance(self._settings.lag)
        itemised = max(balance - self._settings.reward_credits, ZERO)
        top_ups = min(self._account.lagging("top-ups", self._settings.lag), itemised)
        return balance, itemised - top_ups, top_ups

    def _rates(self) -> dict[str, Decimal]:
        price = self._settings.price
        models = {"essence": "essence-1", "expression": "expression-1"}
        if self._settings.revision == "autumn":
            models |= {model.replace("-", "_"): model for model in listed_models(self._settings)}
        return {"voice_chat": price("voice"), "camera_chat": price("camera")} | {
            f"{name}_{hosting}": price(hosting, model)
            for name, model in models.items()
            for hosting in ("cloud", "self_hosted")
        }
