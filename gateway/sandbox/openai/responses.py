"""The Responses routes. A background response is billed when it ends, whether or not anyone polls it."""

from dataclasses import dataclass

from cachetools import FIFOCache
from starlette.responses import Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store, Thing
from gateway.sandbox.llm.streams import is_streamed, stream_reply
from gateway.sandbox.metered.answer import Answer
from gateway.sandbox.metered.fields import BadField
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.metered.references import checking
from gateway.sandbox.openai.conversations import conversation_id
from gateway.sandbox.openai.lists import listed
from gateway.sandbox.openai.requests import read_prompt, response_demand
from gateway.sandbox.openai.response_format import events, finished, unfinished
from gateway.sandbox.openai.settings import OpenAiSettings
from gateway.sandbox.openai.storage import Storage

PATH = "/v1/responses"
RESPONSES_KEPT = 10_000


@dataclass(slots=True)
class Job:
    answer: Answer
    background: bool
    conversation: Thing | None
    is_stored: bool
    inputs: list[Json]
    result: Json | None = None


class Responses:
    def __init__(self, meter: Meter, settings: OpenAiSettings, storage: Storage) -> None:
        self._meter = meter
        self._settings = settings
        self._storage = storage
        self._jobs: FIFOCache[str, Job] = FIFOCache(RESPONSES_KEPT)

    def routes(self) -> Routes:
        return {
            f"POST {PATH}": checking(self._settings, self._check, self._create),
            f"POST {PATH}/input_tokens": checking(self._settings, self._check, self._count),
            f"GET {PATH}/{{id}}": self._read,
            f"GET {PATH}/{{id}}/input_items": self._list_inputs,
            f"DELETE {PATH}/{{id}}": self._delete,
            f"POST {PATH}/{{id}}/cancel": self._cancel,
        }

    def _check(self, fields: Json) -> None:
        previous = fields.get("previous_response_id")
        if previous and str(previous) not in self._jobs:
            raise BadField("previous_response_id", "names no stored response", "previous_response_not_found")
        self._storage.check(fields)

    def _create(self, call: Call) -> Response | Json:
        meter, settings = self._meter, self._settings
        answer = meter.answer(response_demand(call, meter.find(call.required("model")), settings))
        fields, storage = call.fields, self._storage
        background = bool(fields.get("background"))
        conversation = storage.conversations.store.get(conversation_id(fields))
        is_stored = background or fields.get("store") is not False
        inputs = storage.items.read(fields.get("input")) if is_stored or conversation else []
        job = Job(answer, background, conversation, is_stored, inputs)
        if is_stored:
            self._jobs[f"resp_{answer.id}"] = job
        if is_streamed(call):
            return stream_reply(events(answer, self._finish(job)), settings.stream_delay)
        if not job.background:
            return self._finish(job)
        meter.account.after(settings.background_seconds, lambda: self._finish(job))
        return unfinished(answer, background=True)

    def _finish(self, job: Job) -> Json:
        if job.result is None:
            self._meter.bill(PATH, job.answer)
            job.result = finished(job.answer, job.background, self._settings.shows_tool_usage)
            if job.is_stored or job.conversation:
                self._storage.items.keep([*job.inputs, *job.result["output"]], job.conversation)
        return job.result

    def _list_inputs(self, call: Call) -> Json:
        inputs = Store("item")
        for item in self._find(call).inputs:
            inputs.add(item["id"], item)
        return listed(inputs, call)

    def _read(self, call: Call) -> Json:
        job = self._find(call)
        return job.result or unfinished(job.answer, background=True) | {"status": "in_progress"}

    def _cancel(self, call: Call) -> Json:
        job = self._find(call)
        if not job.background:
            raise Refused(400, "Only a background response can be cancelled")
        if job.result is None:
            so_far = self._finish(job) if self._settings.bills_cancelled else unfinished(job.answer, background=True)
            job.result = so_far | {"status": "cancelled", "incomplete_details": None}
        return job.result

    def _delete(self, call: Call) -> Json:
        job = self._find(call)
        job.is_stored = False
        if job.result and not job.conversation:
            for item in job.result["output"]:
                self._storage.items.store.discard(item["id"])
        del self._jobs[call.params["id"]]
        return {"id": call.params["id"], "object": "response", "deleted": True}

    def _count(self, call: Call) -> Json:
        prompt = read_prompt(call.fields, self._meter.find(call.required("model")))
        return {"object": "response.input_tokens", "input_tokens": prompt.all_tokens(self._settings.spends_all)}

    def _find(self, call: Call) -> Job:
        if job := self._jobs.get(call.params["id"]):
            return job
        raise Refused(404, f"There is no response {call.params['id']}", "not_found")
