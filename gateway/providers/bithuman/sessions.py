"""bitHuman's live sessions: which request starts which kind, and how each is read and ended."""

import re
from typing import Any, ClassVar

from gateway.ledger.attribution import Listed
from gateway.ledger.records import Meter, Permit
from gateway.money import read_cost
from gateway.policy.fields import as_text
from gateway.policy.pricing import Quote
from gateway.providers.adapter import CALL, Adapter, read_seconds
from gateway.providers.api import Api, ApiError, dig, items, members, moment, segment
from gateway.providers.bithuman import livekit
from gateway.providers.exchange import Intent, Reply, Request, SessionState

_REALTIME_LASTS = 3600
_LONGEST_BEAT = 86400
_WEBRTC = "webrtc:"  # marks a call's id, which is ended by another route than a session's
_MODEL = re.compile(r"(essence|expression)(?:[-_](2[-_]max|[12]))?")


class Sessions(Adapter):
    session_calls: ClassVar = frozenset({"session.get", "session.end"})

    def rewrites(self, request: Request) -> bool:
        return request.operation == "session.cloud" and livekit.is_plugin_form(request)

    def rewrite(self, request: Request, body: bytes) -> bytes:
        return livekit.as_json(request, body)

    def intent(self, request: Request) -> Intent:
        fields, route = request.fields, request.path.lower().rpartition("/")[2]
        room = fields.text("room_name")
        match request.operation:
            case "session.get" | "session.end":
                return Intent("free", session=request.ids[0])
            case "session.embed":
                return Intent("permit")
            case "session.cloud" if route.startswith("mint"):
                return Intent("permit")
            case "session.cloud" if fields.all("mode") != [None]:
                return Intent("start", meter=Meter("ended", room=room), takes_token=True)
            case "session.cloud" | "session.self_hosted":
                return _self_hosted(request, route, room)
            case "session.realtime":
                return _realtime(request, route)
        return CALL

    def started(self, request: Request, quote: Quote, reply: Reply) -> tuple[str, str]:
        if request.operation == "session.realtime":
            call = as_text(reply.header(b"x-bithuman-call"))
            return call and _WEBRTC + call, quote.basis
        answer = members(reply.document, "data") | members(reply.document)
        return as_text(answer.get("session_id")), as_text(answer.get("model")) or quote.basis

    def permit(self, request: Request, reply: Reply) -> tuple[Permit, str]:
        if request.operation == "session.embed":
            sid = as_text(dig(reply.document, "data", "sid"))
            return Permit(agent=request.fields.text("agent_id"), ref=sid), ""
        token = dig(reply.document, "scoped_token")
        return Permit(room=request.fields.text("room_name")), token if isinstance(token, str) else ""

    def session_state(self, request: Request, reply: Reply) -> SessionState:
        return _state(reply.document, ended=request.method == "POST")

    async def read_session(self, api: Api, meter: Meter) -> SessionState | None:
        if not meter.ref or meter.ref.startswith(_WEBRTC):
            return None
        return _state(await api.get(f"/v1/runtime-sessions/{segment(meter.ref)}"))

    async def end_session(self, api: Api, meter: Meter) -> SessionState:
        if meter.ref.startswith(_WEBRTC):
            hang_up = {"action": "hangup", "call": meter.ref.removeprefix(_WEBRTC)}
            answer = await api.call("POST", "/v1/realtime/connect", json=hang_up)
        elif meter.ref:
            answer = await api.call("POST", f"/v1/runtime-sessions/{segment(meter.ref)}/end")
        elif meter.row:
            answer = await api.call("POST", f"{_listing(api)}/{segment(meter.row)}/terminate")
        else:
            raise ApiError("the session has not shown in the session list yet")
        return _state(answer, ended=True)

    async def list_sessions(self, api: Api, *, recent: bool = False) -> list[Listed]:
        document = await api.get(_listing(api), window="recent" if recent else "live", limit=200)
        if not isinstance(dig(document, "data", "sessions"), list):
            raise ApiError("the reply holds no session list")
        # Self-hosted sessions are charged by their renewals and beats.
        rows = [row for row in items(document, "data", "sessions") if "self" not in as_text(row.get("billing_type"))]
        return [_listed(row, recent=recent) for row in rows if as_text(row.get("id"))]


def _self_hosted(request: Request, route: str, room: str) -> Intent:
    fields = request.fields
    named = [value for name in ("billing_type", "product") for value in fields.all(name) if value is not None]
    models = [model for value in named if (model := _model_in(as_text(value)))]
    request.fields = fields.having("model", models or (fields.all("model") if route.startswith("validate") else [None]))
    operation, meter = "session.self_hosted", Meter("lease", room=room)
    if route.startswith("validate"):
        return Intent("gate", operation)
    if route.startswith("beats"):
        seconds = max(min(read_seconds(value) or 0, _LONGEST_BEAT) for value in fields.all("served_s"))
        beat = fields.text("seq"), round(seconds * 1000)
        return Intent("beat", operation, meter, session=f"beats {fields.text('session_id')}", beat=beat)
    session = " ".join((fields.text("fingerprint"), fields.text("agent_code"), room))
    return Intent("renewal", operation, meter, session=session)


def _realtime(request: Request, route: str) -> Intent:
    fields = request.fields
    if request.websocket:
        return Intent("start", meter=Meter("socket", longest=_REALTIME_LASTS))
    if not route.startswith("connect"):
        return CALL
    is_json = request.header(b"content-type").lower().startswith(b"application/json")
    if is_json and fields.all("action") == ["hangup"] and len(fields.all("call")) == 1:
        return Intent("free", session=_WEBRTC + fields.text("call"))
    return Intent("start", meter=Meter("ended", longest=_REALTIME_LASTS))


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


def _listed(row: dict[str, Any], *, recent: bool) -> Listed:
    code = as_text(row.get("billing_type"))
    operation, basis = "session.cloud", _model_in(code)
    if "chat" in code:
        operation, basis = "session.embed", "camera" if "video" in code else "voice"
    return Listed(
        as_text(row["id"]),
        operation,
        moment(row.get("started")),
        basis=basis,
        room=as_text(row.get("room_name")),
        agent=as_text(row.get("agent_code")),
        ended=row.get("status") == "ended" or (recent and row.get("status") not in ("starting", "live", "active")),
        cost=read_cost(row.get("credits")),
        rate=read_cost(row.get("burn_rate_cr_per_min")) or 0,
    )
