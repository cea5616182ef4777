"""Batches, which end with an output file. Their requests are neither run nor billed."""

import json

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused, to_json
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store
from gateway.sandbox.openai.files import Files
from gateway.sandbox.openai.lists import listed
from gateway.sandbox.openai.settings import OpenAiSettings


class Batches:
    def __init__(self, account: Account, settings: OpenAiSettings, files: Files) -> None:
        self._account = account
        self._settings = settings
        self._files = files
        self._store = Store("batch")

    def routes(self) -> Routes:
        return {
            "POST /v1/batches": self._create,
            "GET /v1/batches": lambda call: listed(self._store, call),
            "GET /v1/batches/{id}": self._store.read,
            "POST /v1/batches/{id}/cancel": self._cancel,
        }

    def _create(self, call: Call) -> Json:
        batch: Json = {name: call.required(name) for name in ("input_file_id", "endpoint", "completion_window")}
        lines = self._files.store.find(batch["input_file_id"]).content.splitlines()
        try:
            names = [str(json.loads(line)["custom_id"]) for line in lines if line.strip()]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise Refused(400, "Each line of the input file must be a JSON object with a custom_id") from None
        key = self._account.new_id("batch_")
        batch |= {"id": key, "object": "batch", "created_at": int(self._account.now), "status": "in_progress"}
        batch |= {"output_file_id": None, "error_file_id": None, "metadata": call.fields.get("metadata")}
        batch["request_counts"] = {"total": len(names), "completed": 0, "failed": 0}
        self._account.after(self._settings.batch_seconds, lambda: self._finish(batch, names))
        return self._store.add(key, batch).shown

    def _finish(self, batch: Json, names: list[str]) -> None:
        if batch["status"] == "in_progress":
            result = {"response": {"status_code": 200, "body": {}}, "error": None}
            lines = [to_json({"id": self._account.new_id("batch_req_"), "custom_id": name} | result) for name in names]
            output = self._files.add("output.jsonl", "batch_output", "\n".join([*lines, ""]).encode())
            batch |= {"status": "completed", "completed_at": int(self._account.now), "output_file_id": output["id"]}
            batch["request_counts"]["completed"] = len(names)

    def _cancel(self, call: Call) -> Json:
        batch = self._store.read(call)
        if batch["status"] != "in_progress":
            raise Refused(400, "The batch has ended")
        batch |= {"status": "cancelled", "cancelled_at": int(self._account.now)}
        return batch
