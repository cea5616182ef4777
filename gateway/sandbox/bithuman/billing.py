"""Taking credits, and the routes that report on them."""

from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from math import inf

from gateway.sandbox.bithuman.settings import MODELS, BithumanSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

SUSPENDED_BELOW = -11
USAGE_ROWS_KEPT = 10_000


@dataclass(frozen=True, slots=True)
class UsageRow:
    id: str
    at: float
    pricing_code: str
    agent_code: str | None
    room_name: str | None
    credits: Decimal

    def view(self) -> Json:
        return {
            "id": self.id,
            "activity_type": self.pricing_code.removeprefix("usage_"),
            "pricing_code": self.pricing_code,
            "agent_code": self.agent_code,
            "room_name": self.room_name,
            "credits_change": self.credits,
            "created_at": timestamp(self.at),
        }


class Billing:
    def __init__(self, account: Account, settings: BithumanSettings) -> None:
        self.account = account
        self.settings = settings
        self._usage: deque[UsageRow] = deque(maxlen=USAGE_ROWS_KEPT)

    def routes(self) -> Routes:
        return {
            "GET /v2/credit-summaries": self._summary,
            "GET /v1/me": self._me,
            "GET /v1/pricing": self._pricing,
            "GET /v1/usage": self._history,
        }

    def require(self, cost: Decimal = ZERO) -> None:
        """Refuse unless the account is in credit and can pay `cost`."""
        if self.settings.enterprise:
            return
        balance = self.account.balance
        if balance < SUSPENDED_BELOW:
            raise Refused(403, "The account is suspended", "ACCOUNT_SUSPENDED")
        if balance <= 0 or balance < cost:
            raise Refused(402, "Insufficient credits")

    def book(self, amount: Decimal, pricing_code: str, agent: str | None, room: str | None = None) -> None:
        self.account.charge(amount)
        self.note(amount, pricing_code, agent, room)

    def note(self, amount: Decimal, pricing_code: str, agent: str | None, room: str | None) -> None:
        """Add a usage row. A refund is positive there too, and only its code tells it from a charge."""
        if amount:
            code = pricing_code if amount > 0 else f"credit_refund_{pricing_code.removeprefix('usage_')}"
            self._usage.appendleft(
                UsageRow(self.account.new_id("use_"), self.account.now, code, agent, room, abs(amount))
            )

    def _summary(self, _: Call) -> Json:
        balance, price = self.account.lagging_balance(self.settings.lag), self.settings.price
        rates = {"voice_chat": price("voice"), "camera_chat": price("camera")} | {
            f"{model.removesuffix('-1').replace('-', '_')}_{hosting}": price(hosting, model)
            for model in MODELS
            for hosting in ("cloud", "self_hosted")
        }
        summary = {
            "user_id": self.settings.user_id,
            "balance": balance,
            "plan_credits": 0,
            "topup_credits": max(balance, ZERO),
            "is_enterprise": self.settings.enterprise,
            "isEnterprisePlanUser": self.settings.enterprise,
            "minutes_estimate": {name: int(max(balance, ZERO) / rate) for name, rate in rates.items() if rate},
        }
        return {"success": True, "data": summary}

    def _me(self, _: Call) -> Json:
        balance, enterprise = self.account.lagging_balance(self.settings.lag), self.settings.enterprise
        user = {
            "user_id": self.settings.user_id,
            "plan": "enterprise" if enterprise else "pro",
            "credit_balance": balance,
            "account_status": "suspended" if balance < SUSPENDED_BELOW and not enterprise else "active",
        }
        return {"data": user, "status": "success", "status_code": 200}

    def _pricing(self, _: Call) -> Json:
        price = self.settings.price
        schedule = {
            "unit": "credits",
            "agent_generation": {"by_model": {model: price("agent", model) for model in MODELS}},
            "dynamics_generation": {"flat": price("dynamics")},
            "talking_video": {"rates": {model: price("video", model) for model in MODELS}},
            "realtime": {
                "hosted": {
                    "by_model": {model: {"rate": price("cloud", model)} for model in MODELS},
                    "chat_line": {"rate": price("voice")},
                    "camera_chat_line": {"rate": price("camera")},
                },
                "self_hosted": {"by_model": {model: {"rate": price("self_hosted", model)} for model in MODELS}},
            },
        }
        return {"success": True, "data": schedule}

    def _history(self, call: Call) -> Json:
        start, end, agent = _instant(call, "start", -inf), _instant(call, "end", inf), call.query.get("agent_code")
        rows = [row for row in self._usage if start <= row.at <= end and agent in (None, row.agent_code)]
        page = call.page(default_limit=50, max_limit=200)
        return {"success": True, "data": [row.view() for row in rows[page]], "pagination": pagination(page, len(rows))}


def pagination(page: slice, total: int) -> Json:
    return {"limit": page.stop - page.start, "offset": page.start, "total": total, "has_more": page.stop < total}


def _instant(call: Call, name: str, default: float) -> float:
    if name not in call.query:
        return default
    try:
        moment = datetime.fromisoformat(call.query[name])
    except ValueError:
        raise Refused(400, f"{name} must be an ISO 8601 date or time") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
