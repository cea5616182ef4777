"""The record of each call, which is the only place where Apertis tells what it charged."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from cachetools import FIFOCache

from gateway.sandbox.apertis.keys import key_of, on_subscription
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.llm.tokens import Usage

RECORDS_KEPT = 10_000
FAILURE_REASONS = {408: "free_timeout", 502: "free_upstream_error", 503: "free_upstream_error", 504: "free_timeout"}


@dataclass(slots=True)
class Entry:
    model: str
    usage: Usage
    billed_to: Literal["credits", "subscription", "subscription_and_credits"]
    usd: Decimal = ZERO
    reason: str = "billed_usage"
    type: Literal["request", "cache_hit"] = "request"

    @classmethod
    def free(cls, call: Call, model: str, usage: Usage, reason: str) -> "Entry":
        payer: Literal["credits", "subscription"] = "subscription" if on_subscription(call) else "credits"
        return cls(model, usage, payer, ZERO, reason, "cache_hit" if reason == "free_cache_hit" else "request")


@dataclass(frozen=True, slots=True)
class RequestRecord:
    key: str
    at: float
    entries: list[Entry]
    cache_write_ttl: str


class Records:
    """A record waits for its id until the reply is final, because a fault may still replace the reply."""

    def __init__(self, account: Account, settings: ApertisSettings) -> None:
        self._account, self._settings = account, settings
        self._records: FIFOCache[str, RequestRecord] = FIFOCache(RECORDS_KEPT)
        self._waiting: RequestRecord | None = None

    def add(self, call: Call, entries: list[Entry]) -> None:
        self._waiting = RequestRecord(key_of(call), self._account.now, entries, self._settings.cache_write_ttl)

    def add_failure(self, call: Call, status: int) -> None:
        """A call that was billed before it failed keeps its charge. A refusal leaves no record."""
        if self._waiting is None and call.record.method == "POST" and (status == 408 or status >= 500):
            model = call.body.get("model") if isinstance(call.body, dict) else None
            reason = FAILURE_REASONS.get(status, "free_outcome_unknown")
            self.add(call, [Entry.free(call, model if isinstance(model, str) else "", Usage(0), reason)])

    def assign_id(self) -> str:
        request_id = self._account.new_id("req_")
        if self._waiting:
            self._records[request_id], self._waiting = self._waiting, None
        return request_id

    def look_up(self, call: Call) -> Json:
        if not self._settings.key_info:
            raise Refused(403, "This key lacks the key_info permission")
        record = self._records.get(call.params["id"])
        if not record or record.key != key_of(call) or self._account.now < record.at + self._settings.lag:
            raise Refused(404, "No such request has been billed", "request_not_found")
        entries = [_written(entry, record.cache_write_ttl) for entry in record.entries]
        total = sum(entry["charged_usd"] or 0 for entry in entries)
        data = {"request_id": call.params["id"], "total_charged_usd": total, "entries": entries}
        return {"success": True, "data": data}


def _written(entry: Entry, cache_write_ttl: str) -> Json:
    usage = {
        "prompt_tokens": entry.usage.prompt,
        "completion_tokens": entry.usage.output,
        "cache_read_tokens": entry.usage.cache_read,
        "cache_write_5m_tokens": 0,
        "cache_write_1h_tokens": 0,
    }
    return {
        "model": entry.model,
        "type": entry.type,
        "billed_to": entry.billed_to,
        "charged_usd": None if entry.billed_to == "subscription_and_credits" else entry.usd,
        "billing_reason": entry.reason,
        "usage": usage | {f"cache_write_{cache_write_ttl}_tokens": entry.usage.cache_write},
    }
