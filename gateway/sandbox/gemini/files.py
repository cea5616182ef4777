"""Files, which arrive by resumable upload. Only their size is kept, since an upload cannot be downloaded."""

import re
import secrets

from starlette.responses import Response

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused, json_reply
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store
from gateway.sandbox.gemini.lists import listed
from gateway.sandbox.gemini.spelling import camel_cased
from gateway.sandbox.metered.fields import BadField, section
from gateway.sandbox.metered.references import ids_named

_NAME = re.compile(r"(?:^|/)files/([a-z0-9-]{1,40})$")
_UPLOAD_PATH = re.compile(r"/upload/\w+/files")


class Files:
    def __init__(self, account: Account) -> None:
        self._account = account
        self._store = Store("file")
        self._uploads = Store("upload")

    def routes(self) -> Routes:
        return {
            "GET /files": lambda call: listed(self._store, call, "files"),
            "GET /files/{id}": self._store.read,
            "DELETE /files/{id}": self._delete,
        }

    def check(self, fields: Json) -> None:
        """Any other address, such as a public video's, is not looked up."""
        for uri in ids_named(fields, "fileUri", "file_uri"):
            if found := _NAME.search(uri):
                self._store.find(found[1])

    def upload(self, call: Call) -> Response:
        return self._receive(call) if is_chunk(call) else self._start(call)

    def _start(self, call: Call) -> Response:
        if call.header("x-goog-upload-command") != "start":
            raise Refused(400, "Only resumable uploads are served")
        asked, host = camel_cased(section(call.fields, "file")), f"http://{call.header('host')}"
        name = str(asked.get("name") or f"files/{self._account.new_id('file')}")
        if not _NAME.fullmatch(name):
            raise BadField("name", "must be files/ and at most 40 lowercase letters, digits or dashes")
        self._unused(name)
        file: Json = {"name": name, "uri": f"{host}/{call.params['version']}/{name}", "sizeBytes": "0"}
        file |= {"mimeType": call.header("x-goog-upload-header-content-type"), "displayName": asked.get("displayName")}
        key = secrets.token_hex(16)
        self._uploads.add(key, file)
        url = f"{host}{call.record.path}?upload_id={key}&upload_protocol=resumable"
        return Response(headers={"x-goog-upload-url": url, "x-goog-upload-status": "active"})

    def _receive(self, call: Call) -> Response:
        file = self._uploads.find(call.query["upload_id"]).shown
        if call.header("x-goog-upload-offset") != file["sizeBytes"]:
            raise Refused(400, f"The upload is at offset {file['sizeBytes']}")
        file["sizeBytes"] = str(int(file["sizeBytes"]) + call.record.size)
        if "finalize" not in call.header("x-goog-upload-command"):
            return Response(headers={"x-goog-upload-status": "active"})
        self._uploads.remove(call.query["upload_id"])
        file |= {"state": "ACTIVE", "source": "UPLOADED", "createTime": timestamp(self._account.now)}
        self._store.add(self._unused(file["name"]), file)
        return json_reply({"file": file}, headers={"x-goog-upload-status": "final"})

    def _delete(self, call: Call) -> Json:
        self._store.remove(call.params["id"])
        return {}

    def _unused(self, name: str) -> str:
        key = name.removeprefix("files/")
        if self._store.get(key):
            raise Refused(409, f"{name} already exists")
        return key


def is_chunk(call: Call) -> bool:
    """A chunk comes without the API key. The id in its address is its credential."""
    is_upload = call.record.method == "POST" and _UPLOAD_PATH.fullmatch(call.record.path)
    return bool(is_upload) and "upload_id" in call.query
