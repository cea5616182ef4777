"""bitHuman's live sessions: which request starts which kind, and how each is read and ended."""

import re
from contextlib import suppress
from typing import Any

from gateway.billing import HOSTED, SELF_HOSTED, SOCKET, ProviderSession, SessionState, SessionToken
from gateway.documents import dig, items, members, moment
from gateway.money import read_cost, read_seconds
from gateway.policy.costs import Cost
from gateway.pricing.fields import ANY_ROW, as_text
from gateway.pricing.quotes import Quote
from gateway.providers.api import Api, ApiError, segment
from gateway.providers.bithuman import livekit
from gateway.providers.calls import CALL, Call, Intent, NewSession, PriceOf, Reply, SessionId, plain_intent
from gateway.providers.generic import Generic
from gateway.refusal import Refusal

SESSION_FIELDS = (
    *("mode", "agent_id", "agent_code", "room_name", "livekit_url", "action", "call"),
    *("billing_type", "product", "fingerprint", "session_id", "seq", "served_s"),
)

_REALTIME_LASTS = 3600
_LONGEST_BEAT = 86400
_WEBRTC = "webrtc:"  # marks a call's id, which is ended by another route than a session's
_MODEL = re.compile(r"(essence|expression)(?:[-_](2[-_]max|[12]))?")
_SELF_HOSTED_TYPE = re.compile(rf"self-hosted-{_MODEL.pattern}-model")
_CHAT_ROWS = {"agent-voice-chat": "voice", "agent-video-chat": "camera"}
_SELF_HOSTED_ROWS = ["essence-1", "essence-2", "essence-2-max", "expression-2"]


class Sessions:
    session_reads_a_minute = 20
    _generic: Generic

    def needs_rewriting(self, call: Call) -> bool:
        return call.operation == "session.cloud" and livekit.is_plugin_form(call)

    def rewrite(self, call: Call, body: bytes) -> tuple[list[tuple[bytes, bytes]], bytes]:
        return livekit.as_json(call, body)

    def intent(self, call: Call) -> Intent:
        fields, route = call.fields, call.path.rpartition("/")[2]
        match call.operation:
            case "session.get" | "session.end":
                return Intent("free", session_id=call.ids[0])
            case "session.embed":
                return Intent("mint", token=SessionToken(agent=fields.one("agent_id", required=not call.is_quote)))
            case "session.cloud" if route == "mint":
                return Intent("mint", token=SessionToken(room=fields.one("room_name", required=not call.is_quote)))
            case "session.cloud" if _is_cloud(fields.one("mode")):
                return Intent("start", session=NewSession(HOSTED, room=fields.one("room_name")), takes_token=True)
            case "session.cloud" | "session.self_hosted":
                return _self_hosted(call, route)
            case "session.realtime":
                return _realtime(call, route)
        return plain_intent(call)

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        is_self_hosted = call.operation == "session.self_hosted"
        fields = call.fields.having("model", _self_hosted_rows(call)) if is_self_hosted else call.fields
        return self._generic.quote_fields(call, fields, cost, seconds)

    def started(self, call: Call, reply: Reply) -> tuple[str, str]:
        if call.operation == "session.realtime":
            id = as_text(reply.header(b"x-bithuman-call"))
            return id and _WEBRTC + id, ""
        answer = members(reply.document, "data") | members(reply.document)
        return as_text(answer.get("session_id")), as_text(answer.get("model"))

    def minted(self, reply: Reply) -> tuple[str, str]:
        token = dig(reply.document, "scoped_token")
        return as_text(dig(reply.document, "data", "sid")), token if isinstance(token, str) else ""

    def session_state(self, call: Call, reply: Reply) -> SessionState:
        return _state(reply.document, ended=call.method == "POST")

    async def read_session(self, api: Api, session: SessionId) -> SessionState | None:
        if not (ref := session.ref) or ref.startswith(_WEBRTC):
            return None
        return _state(await api.get(f"/v1/runtime-sessions/{segment(ref)}"))

    async def end_session(self, api: Api, session: SessionId) -> SessionState:
        if (ref := session.ref).startswith(_WEBRTC):
            hang_up = {"action": "hangup", "call": ref.removeprefix(_WEBRTC)}
            answer = await api.call("POST", "/v1/realtime/connect", json=hang_up)
        elif ref:
            answer = await api.call("POST", f"/v1/runtime-sessions/{segment(ref)}/end", json={})
        elif session.row:
            return await self._terminate(api, session.row)
        else:
            raise ApiError("the session has not shown in the session list yet")
        return _state(answer, ended=True)

    async def _terminate(self, api: Api, row: str) -> SessionState:
        answer = await api.call("POST", f"{_listing(api)}/{segment(row)}/terminate", json={})
        if dig(answer, "data", "self_hosted") is True:
            return SessionState()  # Only its record is closed, and it may go on being billed.
        with suppress(ApiError):  # Only the list tells what it cost.
            for listed in await self.list_sessions(api, recent=True):
                if listed.row == row and listed.ended:
                    return SessionState(ended=True, cost=listed.cost)
        return SessionState(ended=True)

    async def list_sessions(self, api: Api, *, recent: bool = False) -> list[ProviderSession]:
        document = await api.get(_listing(api), window="recent" if recent else "live", limit=200)
        if not isinstance(dig(document, "data", "sessions"), list):
            raise ApiError("the reply holds no session list")
        return [_listed(row) for row in items(document, "data", "sessions") if as_text(row.get("id"))]


def _is_cloud(mode: str) -> bool:
    if mode not in ("", "local", "gpu", "cpu"):
        raise Refusal("bad_request", "`mode` is gpu or cpu for a cloud avatar, and is left out for a self-hosted one.")
    return mode in ("gpu", "cpu")


def _self_hosted_rows(call: Call) -> list[Any]:
    """The price rows that a self-hosted call could be billed at."""
    fields, route = call.fields, call.path.rpartition("/")[2]
    rows = [_billed_as(value) for value in fields.all("billing_type") if value is not None]
    if route != "request":
        named = fields.all("product") + (fields.all("model") if route == "validate" else [])
        rows += filter(None, (_model_in(as_text(value)) for value in named))
    # A `billing_type` that only some servers would see cannot lower the price.
    unnamed = not rows or (route == "request" and None in fields.all("billing_type"))
    return rows + (_SELF_HOSTED_ROWS if unnamed else [])


def _self_hosted(call: Call, route: str) -> Intent:
    fields, operation = call.fields, "session.self_hosted"
    if route == "validate":
        return Intent("check", operation)
    session = NewSession(SELF_HOSTED, room=fields.one("room_name"), agent=fields.one("agent_code"))
    if route != "beats":
        return Intent("renewal", operation, session, f"{fields.one('fingerprint')} {session.agent} {session.room}")
    served = [0 if value is None else read_seconds(value) for value in fields.all("served_s")]
    if not all(seconds is not None and seconds <= _LONGEST_BEAT for seconds in served):
        raise Refusal("bad_request", f"`served_s` must be a number of seconds from 0 to {_LONGEST_BEAT:,}.")
    beat = fields.one("seq"), round(max(seconds or 0 for seconds in served) * 1000)
    return Intent("beat", operation, session, f"beats {fields.one('session_id')}", beat=beat)


def _billed_as(billing_type: object) -> object:
    """The price row for a `billing_type`. One that is not known could be any."""
    text = as_text(billing_type)
    return _CHAT_ROWS.get(text) or (_model_in(text) if _SELF_HOSTED_TYPE.fullmatch(text) else ANY_ROW)


def _realtime(call: Call, route: str) -> Intent:
    if call.is_websocket:
        return Intent("start", session=NewSession(SOCKET, longest=_REALTIME_LASTS))
    if route != "connect":
        return CALL
    fields, labelled_json = call.fields, call.header(b"content-type").lower().startswith(b"application/json")
    may_hang_up = labelled_json or (fields.readable and any(fields.all("action")))
    if not may_hang_up or fields.one("action") != "hangup":
        return Intent("start", session=NewSession(HOSTED, longest=_REALTIME_LASTS))
    if not labelled_json:
        raise Refusal("bad_request", "Send a hang-up with Content-Type: application/json.")
    return Intent("free", session_id=_WEBRTC + fields.one("call"))


def _model_in(code: str) -> str:
    found = _MODEL.search(code)
    return f"{found[1]}-{(found[2] or '1').replace('_', '-')}" if found else ""


def _listing(api: Api) -> str:
    if not api.identity:
        raise ApiError("the account's user id is unknown")
    return f"/v2/{segment(api.identity)}/runtime-sessions"


def _state(document: Any, *, ended: bool = False) -> SessionState:
    answer = members(document, "data") | members(document)
    return SessionState(
        ended=ended or answer.get("status") == "ended",
        cost=read_cost(answer.get("credits")),
        seconds=read_seconds(answer.get("billed_seconds")),
    )


def _listed(row: dict[str, Any]) -> ProviderSession:
    code = as_text(row.get("billing_type"))
    self_hosted = "self" in code
    operation, basis = "session.self_hosted" if self_hosted else "session.cloud", _model_in(code)
    if "chat" in code:
        operation, basis = "session.embed", "camera" if "video" in code else "voice"
    return ProviderSession(
        as_text(row["id"]),
        operation,
        moment(row.get("started")),
        basis=basis,
        room=as_text(row.get("room_name")),
        agent=as_text(row.get("agent_code")),
        ended=row.get("status") == "ended",  # An idle session is still billed.
        self_hosted=self_hosted,
        cost=read_cost(row.get("credits")),
        burn_rate=read_cost(row.get("burn_rate_cr_per_min")) or 0,
    )
