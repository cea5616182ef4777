"""Message batches. Their requests are neither run nor billed, so each result is an empty message."""

from collections.abc import Callable

from starlette.responses import Response

from gateway.sandbox.anthropic.settings import AnthropicSettings
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused, to_json
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store, Thing, page_size
from gateway.sandbox.metered.fields import require, section, sections
from gateway.sandbox.metered.references import checking

PATH = "/v1/messages/batches"
LIFETIME = 24 * 3600
NO_REQUESTS = dict.fromkeys(("processing", "succeeded", "errored", "canceled", "expired"), 0)
EMPTY_MESSAGE = {"type": "message", "role": "assistant", "content": [], "stop_reason": "end_turn"}


class Batches:
    def __init__(self, account: Account, settings: AnthropicSettings) -> None:
        self._account = account
        self._settings = settings
        self._store = Store("message batch")

    def routes(self, check: Callable[[Json], None]) -> Routes:
        return {
            f"POST {PATH}": checking(self._settings, check, self._create),
            f"GET {PATH}": self._list,
            f"GET {PATH}/{{id}}": self._store.read,
            f"POST {PATH}/{{id}}/cancel": self._cancel,
            f"GET {PATH}/{{id}}/results": lambda call: Response(self._ended(call), media_type="application/x-jsonl"),
            f"DELETE {PATH}/{{id}}": self._delete,
        }

    def _create(self, call: Call) -> Json:
        require(call.fields, "requests")
        models = {}
        for request in sections(call.fields, "requests"):
            require(request, "custom_id", "params")
            models[str(request["custom_id"])] = section(request, "params").get("model")
        key, now = self._account.new_id("msgbatch_"), self._account.now
        shown: Json = {"id": key, "type": "message_batch", "processing_status": "in_progress", "results_url": None}
        shown |= {"created_at": timestamp(now), "expires_at": timestamp(now + LIFETIME)}
        batch = self._store.add(key, shown | {"request_counts": NO_REQUESTS | {"processing": len(models)}})
        url = f"http://{call.header('host')}{PATH}/{key}/results"
        self._account.after(self._settings.batch_seconds, lambda: self._end(batch, models, url))
        return batch.shown

    def _end(self, batch: Thing, models: Json, url: str) -> None:
        outcome = "canceled" if batch.shown["processing_status"] == "canceling" else "succeeded"
        lines = []
        for name, model in models.items():
            result: Json = {"type": outcome}
            if outcome == "succeeded":
                usage = {"input_tokens": 0, "output_tokens": 0}
                result["message"] = EMPTY_MESSAGE | {"id": self._account.new_id("msg_"), "model": model, "usage": usage}
            lines.append(to_json({"custom_id": name, "result": result}) + "\n")
        batch.content = "".join(lines).encode()
        batch.shown |= {"processing_status": "ended", "ended_at": timestamp(self._account.now), "results_url": url}
        batch.shown["request_counts"] = NO_REQUESTS | {outcome: len(models)}

    def _list(self, call: Call) -> Json:
        after, before = call.query.get("after_id"), call.query.get("before_id")
        return self._store.page(page_size(call, 20, 1000), after, before).listing()

    def _cancel(self, call: Call) -> Json:
        batch = self._store.read(call)
        if batch["processing_status"] == "in_progress":
            batch |= {"processing_status": "canceling", "cancel_initiated_at": timestamp(self._account.now)}
        return batch

    def _ended(self, call: Call) -> bytes:
        """The results of a batch, which must have ended."""
        batch = self._store.find(call.params["id"])
        if batch.shown["processing_status"] != "ended":
            raise Refused(400, "The batch has not ended")
        return batch.content

    def _delete(self, call: Call) -> Json:
        self._ended(call)
        key = call.params["id"]
        self._store.remove(key)
        return {"id": key, "message_batch_id": key, "type": "message_batch_deleted"}
