"""The exceptions with which the gateway answers a call itself, or stops a command."""

from typing import Any

STATUS = {
    "bad_request": 400,
    "bad_key": 401,
    "account_balance": 402,
    "provider_budget": 402,
    "shared_budget": 402,
    "team_budget": 402,
    "key_budget": 402,
    "max_cost": 402,
    "paused": 402,
    "denied": 403,
    "unlisted_route": 403,
    "max_sessions": 403,
    "not_found": 404,
    "too_large": 413,
    "call_limit": 429,
    "upstream_unreachable": 502,
    "balance_unavailable": 503,
    "identity_unavailable": 503,
    "ledger_unavailable": 503,
    "overloaded": 503,
    "upstream_timeout": 504,
}


class Refusal(Exception):
    def __init__(self, reason: str, message: str, *, retry_after: int | None = None, **details: Any) -> None:
        self.reason = reason
        self.message = message
        self.status = STATUS[reason]
        self.retry_after = retry_after or (1 if self.status == 503 else None)
        self.details = {"reason": reason, **details}

    def __str__(self) -> str:
        return self.message


class KnownReply(Exception):
    """A reply that the gateway already has: one that is replayed, cached, or made for this caller."""

    def __init__(self, reason: str, status: int, headers: list[tuple[bytes, bytes]], body: bytes, id: str = "") -> None:
        self.reason, self.status, self.headers, self.body = reason, status, headers, body
        self.id = id  # Of the call that it first answered.


class OperatorError(Exception):
    """Something that whoever runs a command must put right. It is shown as one line."""
