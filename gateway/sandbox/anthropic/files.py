"""Uploaded files. Their list is paged by token."""

from urllib.parse import parse_qsl

from starlette.responses import Response

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store, page_size
from gateway.sandbox.metered.references import ids_named
from gateway.sandbox.metered.uploads import uploaded

MOST_IDS = 100


class Files:
    def __init__(self, account: Account) -> None:
        self._account = account
        self._store = Store("file")

    def routes(self) -> Routes:
        return {
            "POST /v1/files": self._upload,
            "GET /v1/files": self._list,
            "GET /v1/files/{id}": self._store.read,
            "GET /v1/files/{id}/content": self._content,
            "DELETE /v1/files/{id}": self._delete,
        }

    def check(self, fields: Json) -> None:
        for key in ids_named(fields, "file_id"):
            self._store.find(key)

    def _upload(self, call: Call) -> Json:
        upload, key = uploaded(call), self._account.new_id("file_")
        shown: Json = {"id": key, "type": "file", "created_at": timestamp(self._account.now), "downloadable": True}
        shown |= {"filename": upload.name, "mime_type": upload.media_type, "size_bytes": len(upload.content)}
        return self._store.add(key, shown, upload.content).shown

    def _list(self, call: Call) -> Json:
        if ids := {value for name, value in parse_qsl(call.record.query) if name in ("ids", "ids[]")}:
            if len(ids) > MOST_IDS or call.query.keys() & {"page", "limit"}:
                raise Refused(400, f"ids takes at most {MOST_IDS} entries, and neither page nor limit")
            page = self._store.page(MOST_IDS, wanted=lambda file: file["id"] in ids)
        else:
            page = self._store.page(page_size(call, 20, 1000), call.query.get("page", "").removeprefix("page_"))
        return {"data": page.rows, "next_page": f"page_{page.last_id}" if page.has_more else None}

    def _content(self, call: Call) -> Response:
        return Response(self._store.find(call.params["id"]).content, media_type="application/octet-stream")

    def _delete(self, call: Call) -> Json:
        self._store.remove(call.params["id"])
        return {"id": call.params["id"], "type": "file_deleted"}
