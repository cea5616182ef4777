"""AgentHuman, which counts in whole minutes."""

import re
from typing import Any, ClassVar

from gateway.ledger.accounts import Reading
from gateway.ledger.meters import Listed
from gateway.ledger.records import Meter
from gateway.money import ONE, read_cost
from gateway.policy.fields import as_text
from gateway.policy.pricing import Quote, with_extra
from gateway.policy.schema import Cost
from gateway.providers.adapter import CALL, Adapter, amount_used, read_seconds, required_balance
from gateway.providers.api import Api, ApiError, dig, items, members, moment, segment
from gateway.providers.exchange import Intent, PriceOf, Reply, Request, SessionState
from gateway.refusal import Refusal

# Anything else may be an image, as an address or as base64.
_AVATAR_ID = re.compile(r"(avat_|PUBLIC/)[^:]{0,200}|[\w-]{0,40}")


class AgentHuman(Adapter):
    field_names: ClassVar = ("avatar",)
    polls_a_minute: ClassVar = 10
    session_calls: ClassVar = frozenset({"session.get", "session.end"})

    async def read_balance(self, api: Api) -> Reading:
        usage = members(await api.get("/v1/usage"), "usage")
        free, most = (read_cost(dig(usage, "concurrency", name)) for name in ("available", "max"))
        return Reading(
            {self.settings.unit: required_balance(usage.get("total_remaining"))},
            free_seats=free and free // ONE,
            all_seats=most and most // ONE,
            running=amount_used(usage.get("active_minutes")),  # The total may or may not allow for these.
        )

    def intent(self, request: Request) -> Intent:
        if request.operation in self.session_calls:
            return Intent("free", session=request.ids[0])
        if request.operation != "session.start":
            return CALL
        return Intent("start", meter=Meter("ended", step=60), includes="avatar.upload" if _uploads(request) else "")

    def quote(self, request: Request, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        quote = self.quote_at(request, cost, seconds)
        upload = price_of("avatar.upload") if request.operation == "session.start" and _uploads(request) else None
        return with_extra(quote, self.quote_at(request, upload, 0)) if upload else quote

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


def _uploads(request: Request) -> bool:
    """An image given as the avatar is stored, just as by the upload route."""
    avatars = [avatar for avatar in request.fields.all("avatar") if avatar is not None]
    return not all(isinstance(avatar, str) and _AVATAR_ID.fullmatch(avatar) for avatar in avatars)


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
