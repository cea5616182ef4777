"""bitHuman's usage history, in which charges, refunds and grants are all positive."""

import re
from typing import Any

from gateway.billing import Job, UsageRow
from gateway.clock import timestamp
from gateway.documents import dig, items, moment
from gateway.money import read_balance
from gateway.pricing.fields import as_text
from gateway.providers.api import Api, ApiError

# The first word found in a usage row's codes names its operation.
_OPERATIONS = {
    "self_hosted": "session.self_hosted",
    "chat": "session.embed",
    "realtime": "session.realtime",
    "cloud": "session.cloud",
    "dynamics": "dynamics.generate",
    "video": "video.generate",
    "book": "book.generate",
    "add": "agent.add_model",
    "agent": "agent.generate",
    "gen": "agent.generate",
}
_JOB_KINDS = {"agent.generate": "agent", "dynamics.generate": "dynamics"}
_GRANT = re.compile(r"membership_|.*top.?up")
_PAGE = 200
_MOST_PAGES = 500


async def read_usage(api: Api, since: float, until: float) -> list[UsageRow]:
    charges: list[UsageRow] = []
    offset = 0
    for _ in range(_MOST_PAGES):
        page = await api.get("/v1/usage", limit=_PAGE, offset=offset, start=timestamp(since), end=timestamp(until + 1))
        rows = items(page, "data")
        charges += [charge for row in rows if (charge := _charge(row)) and since - 1 < charge.at <= until]
        offset += len(rows)
        if not rows or dig(page, "pagination", "has_more") is not True:
            return charges
    raise ApiError("the usage history is too long; ask for a shorter time")


def _charge(row: dict[str, Any]) -> UsageRow | None:
    at, amount = moment(row.get("created_at")), read_balance(row.get("credits_change"))
    if at is None or amount is None:
        return None
    code = as_text(row.get("pricing_code")).lower()
    is_refund = code.startswith("credit_refund_")
    # Grants and top-ups are listed too. Their meaning is null, which older rows do not have at all.
    if not is_refund and (_GRANT.match(code) or row.get("pricing_code_meaning", "") is None):
        return None
    clues = [code, *(as_text(row.get(name)).lower() for name in ("pricing_code_meaning", "source", "activity_type"))]
    operation = next((name for clue in clues for word, name in _OPERATIONS.items() if word in clue), "other")
    if operation == "other" and not (is_refund or code.startswith("usage_") or row.get("pricing_code_meaning")):
        return None  # Nothing shows that it is spending, and a top-up's code is not documented.
    agent = as_text(row.get("agent_code"))
    job = Job(_JOB_KINDS[operation], agent) if agent and operation in _JOB_KINDS else None
    return UsageRow(at, -abs(amount) if is_refund else abs(amount), operation, agent, job)
