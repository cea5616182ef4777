"""Routes with a fixed answer: harmless ones, retired ones, and account routes that only show they were reached."""

from gateway.sandbox.bithuman.files import FILE_HOST
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, always, reached

_WEBHOOK = {"id": "wh_1", "url": f"{FILE_HOST}/hook", "events": ["agent.ready"], "active": True}


def _deliver(call: Call) -> Json:
    return {"agent_code": call.params["code"], "delivered_to_rooms": 1}


def _retired(call: Call) -> Json:
    raise Refused(410, f"{call.record.path} has been retired")


FREE_ROUTES: Routes = {
    "POST /v1/agent/{code}": lambda call: {"agent_code": call.params["code"], "updated": True},
    "POST /v1/agent/{code}/speak": _deliver,
    "POST /v1/agent/{code}/add-context": _deliver,
    "* /v1/knowledge{rest:path}": always({"success": True, "data": []}),
    "POST /v1/webhooks": always({"success": True, "data": _WEBHOOK}),
    "GET /v1/webhooks": always({"success": True, "data": [_WEBHOOK]}),
    "GET /v1/webhooks/{id}": always({"success": True, "data": _WEBHOOK}),
    "DELETE /v1/webhooks/{id}": always({"success": True, "deleted": True}),
    "POST /v1/webhooks/{id}/test": always({"success": True, "data": {"delivered": True, "status_code": 200}}),
    "GET /v1/webhooks/{id}/deliveries": always({"success": True, "data": []}),
}

RETIRED_ROUTES: Routes = dict.fromkeys(
    (
        "POST /v1/tts",
        "POST /v1/audio/speech",
        "GET /v1/voices",
        "* /v1/studio/{rest:path}",
        "POST /v1/realtime/ephemeral-token",
    ),
    _retired,
)

DANGEROUS_ROUTES: Routes = dict.fromkeys(
    (
        "* /v2/{user}/api-secrets{rest:path}",
        "* /v2/organizations{rest:path}",
        "* /v2/users/{rest:path}",
        "* /v2/{user}/providers{rest:path}",
        "GET /v2/{user}/runtime-sessions/{rest:path}",
    ),
    reached,
)
