"""Uploads and model downloads, which cost nothing."""

import mimetypes
from urllib.parse import quote

from starlette.responses import RedirectResponse, Response

from gateway.sandbox.bithuman.models import MODELS
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, always

# Another host than the API's, where nothing listens: a client that follows a link stays on this machine.
FILE_HOST = "http://files.localhost:9"
SAMPLE_AGENT = "SAMPLE"
MOST_MEGABYTES = {"image": 10, "audio": 50, "video": 100}


def _upload(call: Call) -> Json:
    fields = call.body if isinstance(call.body, dict) else {}
    file_type = str(fields.get("file_type", "auto"))
    if file_type == "auto":
        file_type = (mimetypes.guess_type(f"/{fields.get('file_name')}")[0] or "").partition("/")[0]
    # JSON carries a file as base64, which takes four bytes for three.
    size = call.record.size if call.is_form else call.record.size * 3 // 4
    if file_type in MOST_MEGABYTES and size > MOST_MEGABYTES[file_type] * 2**20:
        raise Refused(413, f"The limit for {file_type} files is {MOST_MEGABYTES[file_type]} MB")
    return {"success": True, "data": {"file_url": f"{FILE_HOST}/upload", "file_size": call.record.size}}


def _download(call: Call) -> Response | Json:
    code, model = call.params["code"], call.query.get("model", "essence-2")
    if model not in (*MODELS, "essence-2f", "essence-2-legacy"):
        raise Refused(400, "No model has that name")
    url = f"{FILE_HOST}/{quote(code)}.imx"
    if call.query.get("redirect") not in ("false", "0", "no"):
        return RedirectResponse(url, 302)
    link = {"code": code, "model": model, "filename": f"{code}.imx", "url": url, "expires_in": 3600}
    return {"success": True, "data": link}


FILE_ROUTES: Routes = {
    "POST /v1/files/upload": _upload,
    "GET /v1/models/showcase": always({"success": True, "data": [{"code": SAMPLE_AGENT, "model": "essence-2"}]}),
    "GET /v1/agent/{code}/model/download": _download,
}
