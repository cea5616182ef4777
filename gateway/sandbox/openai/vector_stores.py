"""Vector stores and the files in them, which are ready at once."""

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store, Thing
from gateway.sandbox.metered.references import ids_named
from gateway.sandbox.openai.lists import deleted, listed

PATH = "/v1/vector_stores"


class VectorStores:
    def __init__(self, account: Account, files: Store) -> None:
        self._account = account
        self._files = files
        self.store = Store("vector store")

    def routes(self) -> Routes:
        return {
            f"POST {PATH}": self._create,
            f"GET {PATH}": lambda call: listed(self.store, call),
            f"GET {PATH}/{{id}}": self.store.read,
            f"DELETE {PATH}/{{id}}": lambda call: deleted(self.store, call.params["id"], "vector_store.deleted"),
            f"POST {PATH}/{{id}}/files": lambda call: self._attach(self._find(call), call.required("file_id")),
            f"GET {PATH}/{{id}}/files": lambda call: listed(self._find(call).parts, call),
            f"GET {PATH}/{{id}}/files/{{file}}": lambda call: self._find(call).parts.find(call.params["file"]).shown,
            f"DELETE {PATH}/{{id}}/files/{{file}}": self._detach,
        }

    def _find(self, call: Call) -> Thing:
        return self.store.find(call.params["id"])

    def _create(self, call: Call) -> Json:
        files = [self._files.find(each).shown["id"] for each in ids_named(call.fields, "file_ids")]
        key = self._account.new_id("vs_")
        named = {"name": call.text("name") or "", "metadata": call.fields.get("metadata")}
        holder = self.store.add(key, self._ready(key, "vector_store") | named)
        _count_files(holder)
        for file in files:
            self._attach(holder, file)
        return holder.shown

    def _attach(self, holder: Thing, file: str) -> Json:
        self._files.find(file)
        shown = self._ready(file, "vector_store.file") | {"vector_store_id": holder.shown["id"]}
        holder.parts.add(file, shown)
        _count_files(holder)
        return shown

    def _detach(self, call: Call) -> Json:
        holder = self._find(call)
        reply = deleted(holder.parts, call.params["file"], "vector_store.file.deleted")
        _count_files(holder)
        return reply

    def _ready(self, key: str, kind: str) -> Json:
        created = int(self._account.now)
        return {"id": key, "object": kind, "created_at": created, "status": "completed", "usage_bytes": 0}


def _count_files(holder: Thing) -> None:
    count = len(holder.parts)
    holder.shown["file_counts"] = {"total": count, "completed": count, "in_progress": 0, "failed": 0, "cancelled": 0}
