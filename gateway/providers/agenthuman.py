"""AgentHuman, which counts in whole minutes."""

from typing import Any, ClassVar

from gateway.ledger.accounts import Reading
from gateway.ledger.attribution import Listed
from gateway.ledger.records import Meter
from gateway.money import ONE, read_cost
from gateway.policy.fields import as_text
from gateway.policy.pricing import Quote
from gateway.providers.adapter import CALL, Adapter, amount_used, read_seconds, required_balance
from gateway.providers.api import Api, ApiError, dig, items, members, moment, segment
from gateway.providers.exchange import Intent, Reply, Request, SessionState
from gateway.refusal import Refusal


class AgentHuman(Adapter):
    polls_a_minute: ClassVar = 10
    session_calls: ClassVar = frozenset({"session.get", "session.end"})

    async def read_balance(self, api: Api) -> Reading:
        usage = members(await api.get("/v1/usage"), "usage")
        # Whether the total already allows for running sessions is not documented. Subtracting cannot overspend.
        minutes = required_balance(usage.get("total_remaining")) - amount_used(usage.get("active_minutes"))
        free, most = (read_cost(dig(usage, "concurrency", name)) for name in ("available", "max"))
        return Reading({self.settings.unit: minutes}, free_seats=free and free // ONE, all_seats=most and most // ONE)

    def intent(self, request: Request) -> Intent:
        if request.operation in self.session_calls:
            return Intent("free", session=request.ids[0])
        return Intent("start", meter=Meter("ended", step=60)) if request.operation == "session.start" else CALL

    def started(self, request: Request, quote: Quote, reply: Reply) -> tuple[str, str]:
        return as_text(dig(reply.document, "session", "session_id")), quote.basis

    def session_state(self, request: Request, reply: Reply) -> SessionState:
        return _ended(reply.document) if request.operation == "session.end" else _state(reply.document)

    async def read_session(self, api: Api, meter: Meter) -> SessionState | None:
        return _state(await api.get(f"/v1/sessions/{segment(meter.ref)}")) if meter.ref else None

    async def end_session(self, api: Api, meter: Meter) -> SessionState:
        return _ended(await api.call("POST", f"/v1/sessions/{segment(meter.ref)}/end"))

    async def list_sessions(self, api: Api, *, recent: bool = False) -> list[Listed]:
        usage = members(await api.get("/v1/usage"), "usage")
        if recent or not isinstance(usage.get("active_sessions"), list):
            raise ApiError("only live sessions are listed")
        return [
            Listed(ref, "session.start", moment(session.get("started_at")), ref=ref)
            for session in items(usage, "active_sessions")
            if (ref := as_text(session.get("session_id")))
        ]

    def is_out_of_money(self, reply: Reply) -> bool:
        return reply.status == 402 or dig(reply.document, "error", "code") == "INSUFFICIENT_MINUTES"

    def error_body(self, refusal: Refusal, path: str) -> Any:
        if refusal.status in (401, 429):
            return {"success": False, "error": refusal.message}
        code = "INSUFFICIENT_MINUTES" if refusal.status == 402 else refusal.reason.upper()
        return {"success": False, "error": {"code": code, "message": refusal.message, "details": refusal.details}}


def _ended(document: Any) -> SessionState:
    """The reply's timestamps save reading the session, unless their rounding could decide a minute."""
    seconds = _state(document).seconds
    return SessionState(ended=True, seconds=seconds if seconds and 1 <= seconds % 60 <= 59 else None)


def _state(document: Any) -> SessionState:
    session = members(document, "session")
    seconds = read_seconds(session.get("duration"))
    started, ended = moment(session.get("started_at")), moment(session.get("ended_at"))
    if seconds is None and started and ended and ended >= started:
        seconds = ended - started
    # A session that ran at all is taken to cost its first minute.
    return SessionState(ended=session.get("status") == "ended", seconds=None if seconds is None else max(seconds, 1))
