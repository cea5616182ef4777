"""AgentHuman, which counts in whole minutes."""

import re
from typing import Any

from gateway.billing import HOSTED, BalanceReading, ProviderSession, SessionState
from gateway.documents import dig, items, members, moment
from gateway.money import ONE, read_cost, read_seconds
from gateway.policy.costs import Cost
from gateway.policy.schema import Provider
from gateway.pricing.fields import as_text
from gateway.pricing.quotes import Quote, with_extra
from gateway.providers.api import Api, ApiError, amount_used, required_balance, segment
from gateway.providers.calls import CALL, Call, Intent, NewSession, PriceOf, Reply, SessionId
from gateway.providers.generic import Generic
from gateway.refusal import Refusal

# Anything else may be an image, as an address or as base64.
_AVATAR_ID = re.compile(r"(avat_|PUBLIC/)[^:]{0,200}|[\w-]{0,40}")


class AgentHuman:
    field_names = ("avatar",)
    session_reads_a_minute = 10

    def __init__(self, settings: Provider) -> None:
        self._settings, self._generic = settings, Generic(settings)

    async def read_balance(self, api: Api) -> BalanceReading:
        usage = members(await api.get("/v1/usage"), "usage")
        free, most = (read_cost(dig(usage, "concurrency", name)) for name in ("available", "max"))
        return BalanceReading(
            {self._settings.unit: required_balance(usage.get("total_remaining"))},
            free_sessions=free and free // ONE,
            max_sessions=most and most // ONE,
            running=amount_used(usage.get("active_minutes")),  # The total may or may not allow for these.
        )

    def intent(self, call: Call) -> Intent:
        if call.operation in ("session.get", "session.end"):
            return Intent("free", session_id=call.ids[0])
        if call.operation != "session.start":
            return CALL
        includes = {"avatar.upload": "avatar.upload"} if _uploads(call) else {}
        return Intent("start", session=NewSession(HOSTED, step=60), includes=includes)

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        quote = self._generic.quote_fields(call, call.fields, cost, seconds)
        upload = price_of("avatar.upload") if call.operation == "session.start" and _uploads(call) else None
        return with_extra(quote, self._generic.quote_fields(call, call.fields, upload, 0)) if upload else quote

    def started(self, call: Call, reply: Reply) -> tuple[str, str]:
        return as_text(dig(reply.document, "session", "session_id")), ""

    def session_state(self, call: Call, reply: Reply) -> SessionState:
        return _ended(reply.document) if call.operation == "session.end" else _state(reply.document)

    async def read_session(self, api: Api, session: SessionId) -> SessionState | None:
        return _state(await api.get(f"/v1/sessions/{segment(session.ref)}")) if session.ref else None

    async def end_session(self, api: Api, session: SessionId) -> SessionState:
        return _ended(await api.call("POST", f"/v1/sessions/{segment(session.ref)}/end"))

    async def list_sessions(self, api: Api, *, recent: bool = False) -> list[ProviderSession]:
        usage = members(await api.get("/v1/usage"), "usage")
        if recent or not isinstance(usage.get("active_sessions"), list):
            raise ApiError("only live sessions are listed")
        return [
            ProviderSession(ref, "session.start", moment(session.get("started_at")), ref=ref)
            for session in items(usage, "active_sessions")
            if (ref := as_text(session.get("session_id")))
        ]

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        if refusal.status in (401, 429):
            return refusal.status, {"success": False, "error": refusal.message}
        code = "INSUFFICIENT_MINUTES" if refusal.status == 402 else refusal.reason.upper()
        error = {"code": code, "message": refusal.message, "details": refusal.details}
        return refusal.status, {"success": False, "error": error}


PROVIDER = AgentHuman


def _uploads(call: Call) -> bool:
    """An image given as the avatar is stored, just as by the upload route."""
    avatars = [avatar for avatar in call.fields.all("avatar") if avatar is not None]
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
