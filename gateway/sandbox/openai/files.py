"""Uploaded files, and those that batches write."""

from starlette.responses import Response

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store
from gateway.sandbox.metered.uploads import uploaded
from gateway.sandbox.openai.lists import deleted, listed

LONGEST_PAGE = 10_000


class Files:
    def __init__(self, account: Account) -> None:
        self._account = account
        self.store = Store("file")

    def routes(self) -> Routes:
        return {
            "POST /v1/files": self._upload,
            "GET /v1/files": self._list,
            "GET /v1/files/{id}": self.store.read,
            "GET /v1/files/{id}/content": self._content,
            "DELETE /v1/files/{id}": lambda call: deleted(self.store, call.params["id"], "file"),
        }

    def add(self, name: str, purpose: str, content: bytes) -> Json:
        key = self._account.new_id("file-")
        shown = {"id": key, "object": "file", "created_at": int(self._account.now), "status": "processed"}
        return self.store.add(key, shown | {"filename": name, "purpose": purpose, "bytes": len(content)}, content).shown

    def _upload(self, call: Call) -> Json:
        upload = uploaded(call)
        return self.add(upload.name, call.required("purpose"), upload.content)

    def _list(self, call: Call) -> Json:
        purpose = call.query.get("purpose")
        return listed(self.store, call, LONGEST_PAGE, LONGEST_PAGE, lambda file: purpose in (None, file["purpose"]))

    def _content(self, call: Call) -> Response:
        return Response(self.store.find(call.params["id"]).content, media_type="application/octet-stream")
