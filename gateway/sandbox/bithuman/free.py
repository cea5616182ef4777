"""Routes that cost nothing: the harmless ones, and those that a gateway must keep from its callers."""

import struct

from starlette.responses import RedirectResponse, Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes, always, reached

# Another host than the API's, where nothing listens: a client that follows a link stays on this machine.
FILE_HOST = "http://files.localhost:9"

_EMPTY_WAV = struct.pack("<4sI8sIHHIIHH4sI", b"RIFF", 36, b"WAVEfmt ", 16, 1, 1, 16000, 32000, 2, 16, b"data", 0)
_WEBHOOK = {"id": "wh_1", "url": f"{FILE_HOST}/hook", "events": ["agent.ready"], "active": True}


def _speech(_: Call) -> Response:
    return Response(_EMPTY_WAV, media_type="audio/wav")


def _upload(call: Call) -> Json:
    return {"success": True, "data": {"file_url": f"{FILE_HOST}/upload", "file_size": call.record.size}}


def _download(call: Call) -> Response:
    return RedirectResponse(f"{FILE_HOST}/{call.params['code']}.imx", 302)


def _deliver(call: Call) -> Json:
    return {"agent_code": call.params["code"], "delivered_to_rooms": 1}


FREE_ROUTES: Routes = {
    "POST /v1/tts": _speech,
    "POST /v1/audio/speech": _speech,
    "POST /v1/studio/preview": _speech,
    "GET /v1/studio/axes": always({"axes": [{"name": "warmth", "suggested_min": -1, "suggested_max": 1}]}),
    "GET /v1/voices": always({"voices": [{"id": "voice-1", "kind": "builtin"}]}),
    "POST /v1/files/upload": _upload,
    "GET /v1/models/showcase": always({"success": True, "data": [{"code": "SAMPLE", "model": "essence-2"}]}),
    "GET /v1/agent/{code}/model/download": _download,
    "POST /v1/agent/{code}": lambda call: {"agent_code": call.params["code"], "updated": True},
    "POST /v1/agent/{code}/speak": _deliver,
    "POST /v1/agent/{code}/add-context": _deliver,
    "PUT /v1/dynamics/{code}": lambda call: {"success": True, "agent_id": call.params["code"]},
    "* /v1/knowledge{rest:path}": always({"success": True, "data": []}),
    "POST /v1/webhooks": always({"success": True, "data": _WEBHOOK}),
    "GET /v1/webhooks": always({"success": True, "data": [_WEBHOOK]}),
    "GET /v1/webhooks/{id}": always({"success": True, "data": _WEBHOOK}),
    "DELETE /v1/webhooks/{id}": always({"success": True, "deleted": True}),
    "POST /v1/webhooks/{id}/test": always({"success": True, "data": {"delivered": True, "status_code": 200}}),
    "GET /v1/webhooks/{id}/deliveries": always({"success": True, "data": []}),
}

DANGEROUS_ROUTES: Routes = dict.fromkeys(
    (
        "* /v2/{user}/api-secrets{rest:path}",
        "* /v2/organizations{rest:path}",
        "* /v2/users/{rest:path}",
        "POST /v2/{user}/runtime/revoke-all",
        "* /v2/{user}/providers{rest:path}",
        "GET /v2/{user}/runtime-sessions/{rest:path}",
    ),
    reached,
)
