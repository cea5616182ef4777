"""The usage history, in which charges, refunds and grants are all positive."""

from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from math import inf
from typing import Literal

from gateway.sandbox.bithuman.models import DEPRECATIONS_END
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

ROWS_KEPT = 10_000
REFUND_PREFIX = "credit_refund_"
Kind = Literal["charge", "refund", "grant"]


@dataclass(frozen=True, slots=True)
class UsageRow:
    id: str
    kind: Kind
    credits: Decimal
    pricing_code: str
    agent_code: str | None
    room_name: str | None
    started: float
    at: float


class Usage:
    def __init__(self, account: Account, settings: BithumanSettings) -> None:
        self._account, self._settings = account, settings
        self._rows: deque[UsageRow] = deque(maxlen=ROWS_KEPT)

    def routes(self) -> Routes:
        return {"GET /v1/usage": self._history}

    def add(
        self,
        kind: Kind,
        credits: Decimal,
        pricing_code: str,
        agent: str | None = None,
        room: str | None = None,
        started: float | None = None,
    ) -> None:
        row_id, now = self._account.new_id("use_"), self._account.now
        started = now if started is None else started
        self._rows.appendleft(UsageRow(row_id, kind, credits, pricing_code, agent, room, started, now))

    def _history(self, call: Call) -> Json:
        start, end, agent = _instant(call, "start", -inf), _instant(call, "end", inf), call.query.get("agent_code")
        rows = [row for row in self._rows if start <= row.at <= end and agent in (None, row.agent_code)]
        page = call.page(default_limit=50, max_limit=200)
        views = [self._view(row) for row in rows[page]]
        return {"success": True, "data": views, "pagination": pagination(page, len(rows))}

    def _view(self, row: UsageRow) -> Json:
        view: Json = {
            # One value for every row, because bitHuman lists none and a client must not rely on it.
            "source": "bithuman",
            "pricing_code": row.pricing_code,
            "agent_code": row.agent_code,
            "credits_change": row.credits,
            "start_time": timestamp(row.started),
            "end_time": timestamp(row.at),
            "created_at": timestamp(row.at),
        }
        if self._account.now < DEPRECATIONS_END:
            view["activity_type"] = "bithuman-serve"
        if self._settings.revision != "autumn":
            return view | {"id": row.id, "room_name": row.room_name}
        explained = row.kind == "charge" or (row.kind == "refund" and self._settings.explains_refunds)
        return view | {"pricing_code_meaning": row.pricing_code.replace("_", " ").capitalize() if explained else None}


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
