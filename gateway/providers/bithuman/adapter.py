"""bitHuman's balance, prices and errors. Its jobs, sessions and usage history have a file each."""

from contextlib import suppress
from typing import Any

from gateway.billing import BalanceReading, Outcome, UsageRow
from gateway.documents import dig, members
from gateway.money import as_number, read_balance
from gateway.policy.schema import Provider
from gateway.pricing.fields import as_text
from gateway.providers.api import Api, ApiError, required_balance
from gateway.providers.bithuman.jobs import Jobs
from gateway.providers.bithuman.prices import live_prices, minute_estimates
from gateway.providers.bithuman.sessions import SESSION_FIELDS, Sessions
from gateway.providers.bithuman.usage import read_usage
from gateway.providers.calls import Call, PriceOf, PriceTable, Reply
from gateway.providers.generic import Generic
from gateway.refusal import Refusal

_CODES = {
    400: "VALIDATION_ERROR",
    401: "UNAUTHORIZED",
    402: "INSUFFICIENT_BALANCE",
    403: "FORBIDDEN",
    404: "NOT_FOUND",
    413: "FILE_TOO_LARGE",
    429: "RATE_LIMITED",
    502: "UPSTREAM_UNAVAILABLE",
    503: "SERVICE_UNAVAILABLE",
    504: "UPSTREAM_TIMEOUT",
}
# bitHuman's clients take these three codes as final, and dial again after any other.
_SOCKET_CODES = dict.fromkeys(
    ("account_balance", "provider_budget", "shared_budget", "team_budget", "key_budget"), _CODES[402]
)
_SOCKET_CODES["max_session_length"] = "SESSION_DURATION_LIMIT"


class BitHuman(Jobs, Sessions):
    field_names = ("model", "version", "chat", *SESSION_FIELDS)
    balance_operations: tuple[str, ...] = ("account.balance", "account.me")
    prices_differ_by_account = False

    def __init__(self, settings: Provider) -> None:
        self._settings, self._generic = settings, Generic(settings)
        self._me: dict[str, Any] | None = None

    async def read_balance(self, api: Api) -> BalanceReading:
        data = members(await api.get("/v2/credit-summaries"), "data")
        # An enterprise balance may be unlimited or pooled, so it proves nothing.
        binding = self._settings.balance.enforce_enterprise or not (
            data.get("is_enterprise") is True or data.get("isEnterprisePlanUser") is True
        )
        balance = required_balance(data.get("balance")) if binding else read_balance(data.get("balance"))
        return BalanceReading({self._settings.unit: balance}, as_text(data.get("user_id")) or None, binding)

    async def read_account_id(self, api: Api) -> str | None:
        return as_text(dig(await api.get("/v1/me"), "data", "user_id")) or None

    async def read_prices(self, api: Api) -> PriceTable:
        return {self._settings.unit: live_prices(members(await api.get("/v1/pricing"), "data"))}

    async def read_usage(self, api: Api, since: float, until: float) -> list[UsageRow]:
        return await read_usage(api, since, until)

    async def balance_reply(self, api: Api, call: Call, spendable: int, price_of: PriceOf) -> Any:
        number = as_number(spendable)
        if call.operation == "account.balance":
            parts = {"balance": number, "plan_credits": number, "topup_credits": 0}
            flags = {"is_enterprise": False, "isEnterprisePlanUser": False}
            estimates = minute_estimates(spendable, price_of)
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
        return self._generic.failure(reply, unit)

    def socket_ending(self, reason: str) -> tuple[Any, str]:
        code = _SOCKET_CODES.get(reason, "FORBIDDEN")
        error = {"type": "bithuman_relay", "code": code, "message": f"creditgate ended this session: {reason}."}
        return {"type": "error", "error": error}, code

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        if call.operation == "account.validate" and refusal.reason == "bad_key":
            return 200, {"valid": False}  # This route never answers 401.
        code = "CONCURRENCY_LIMIT_REACHED" if refusal.reason == "max_sessions" else _CODES[refusal.status]
        if refusal.details.get("missing"):
            code = "MISSING_AUTH"
        elif refusal.details.get("limit") == "max_session_length":
            code = "SESSION_DURATION_LIMIT"
        error = {"code": code, "httpStatus": refusal.status, "message": refusal.message, "details": refusal.details}
        return refusal.status, {"error": error, "status": "error", "status_code": refusal.status}
