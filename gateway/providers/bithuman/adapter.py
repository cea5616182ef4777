"""bitHuman: balance, usage history and errors. Its jobs and sessions have a file each."""

import re
from contextlib import suppress
from typing import Any, ClassVar

from gateway.clock import timestamp
from gateway.ledger.accounts import Reading
from gateway.ledger.settlement import Outcome
from gateway.money import as_number, read_balance
from gateway.policy.fields import as_text
from gateway.policy.schema import Provider
from gateway.providers.adapter import required_balance
from gateway.providers.api import Api, ApiError, dig, items, members, moment
from gateway.providers.bithuman.jobs import Jobs
from gateway.providers.bithuman.prices import live_prices, minute_estimates
from gateway.providers.bithuman.sessions import SESSION_FIELDS, Sessions
from gateway.providers.exchange import Charge, PriceOf, PriceTable, Reply, Request
from gateway.refusal import Refusal

_CODES = {
    400: "VALIDATION_ERROR",
    401: "UNAUTHORIZED",
    402: "INSUFFICIENT_BALANCE",
    403: "FORBIDDEN",
    413: "FILE_TOO_LARGE",
    429: "RATE_LIMITED",
    502: "UPSTREAM_UNAVAILABLE",
    503: "SERVICE_UNAVAILABLE",
    504: "UPSTREAM_TIMEOUT",
}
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
# bitHuman's clients take these three codes as final, and dial again after any other.
_SOCKET_CODES = dict.fromkeys(("account_balance", "provider_budget", "team_budget", "key_budget"), _CODES[402])
_SOCKET_CODES["max_session_length"] = "SESSION_DURATION_LIMIT"
_GRANT = re.compile(r"membership_|.*top.?up")
_PAGE = 200
_MOST_PAGES = 500


class BitHuman(Jobs, Sessions):
    field_names: ClassVar = ("model", "version", "chat", *SESSION_FIELDS)
    has_prices: ClassVar = True
    balance_views: ClassVar = frozenset({"account.balance", "account.me"})

    def __init__(self, settings: Provider) -> None:
        super().__init__(settings)
        self._me: dict[str, Any] | None = None

    async def read_balance(self, api: Api) -> Reading:
        data = members(await api.get("/v2/credit-summaries"), "data")
        # An enterprise balance may be unlimited or pooled, so it proves nothing.
        binding = self.settings.balance.enforce_enterprise or not (
            data.get("is_enterprise") is True or data.get("isEnterprisePlanUser") is True
        )
        balance = required_balance(data.get("balance")) if binding else read_balance(data.get("balance"))
        return Reading({self.settings.unit: balance}, as_text(data.get("user_id")) or None, binding)

    async def identify(self, api: Api) -> str | None:
        return as_text(dig(await api.get("/v1/me"), "data", "user_id")) or None

    async def read_prices(self, api: Api) -> PriceTable:
        return {self.settings.unit: live_prices(members(await api.get("/v1/pricing"), "data"))}

    async def read_usage(self, api: Api, since: float, until: float) -> list[Charge]:
        charges: list[Charge] = []
        offset = 0
        for _ in range(_MOST_PAGES):
            page = await api.get(
                "/v1/usage", limit=_PAGE, offset=offset, start=timestamp(since), end=timestamp(until + 1)
            )
            rows = items(page, "data")
            charges += [charge for row in rows if (charge := _charge(row)) and since - 1 < charge.at <= until]
            offset += len(rows)
            if not rows or dig(page, "pagination", "has_more") is not True:
                return charges
        raise ApiError("the usage history is too long; ask for a shorter time")

    async def balance_view(self, api: Api, request: Request, spendable: int, cost: PriceOf) -> Any:
        number = as_number(spendable)
        if request.operation == "account.balance":
            parts = {"balance": number, "plan_credits": number, "topup_credits": 0}
            flags = {"is_enterprise": False, "isEnterprisePlanUser": False}
            estimates = minute_estimates(spendable, cost)
            return {"success": True, "data": {"user_id": api.identity, **parts, **flags, "minutes_estimate": estimates}}
        if self._me is None:
            with suppress(ApiError):
                me = members(await api.get("/v1/me"), "data")
                self._me = {name: me[name] for name in ("plan", "plan_code", "account_status") if name in me}
        parts = {"credit_balance": number, "plan_credits_remaining": number, "topup_credits_remaining": 0}
        return {"data": {"user_id": api.identity, **(self._me or {}), **parts}, "status": "success", "status_code": 200}

    def failure(self, reply: Reply, unit: str) -> Outcome:
        if reply.status == 500 and dig(reply.document, "error", "code") == "UPSTREAM_ERROR":
            return Outcome("void")  # The session routes send this when they have changed nothing.
        return super().failure(reply, unit)

    def error_reply(self, refusal: Refusal, request: Request) -> tuple[int, Any]:
        if request.operation == "account.validate" and refusal.reason == "bad_key":
            return 200, {"valid": False}  # This route never answers 401.
        return super().error_reply(refusal, request)

    def socket_ending(self, reason: str) -> tuple[Any, str]:
        code = _SOCKET_CODES.get(reason, "FORBIDDEN")
        error = {"type": "bithuman_relay", "code": code, "message": f"creditgate ended this session: {reason}."}
        return {"type": "error", "error": error}, code

    def error_body(self, refusal: Refusal, path: str) -> Any:
        code = "CONCURRENCY_LIMIT_REACHED" if refusal.reason == "max_sessions" else _CODES[refusal.status]
        if refusal.details.get("missing"):
            code = "MISSING_AUTH"
        elif refusal.details.get("limit") == "max_session_length":
            code = "SESSION_DURATION_LIMIT"
        error = {"code": code, "httpStatus": refusal.status, "message": refusal.message, "details": refusal.details}
        return {"error": error, "status": "error", "status_code": refusal.status}


def _charge(row: dict[str, Any]) -> Charge | None:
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
    return Charge(at, -abs(amount) if is_refund else abs(amount), operation, as_text(row.get("agent_code")))
