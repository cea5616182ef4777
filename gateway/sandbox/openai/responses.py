"""The Responses routes. A background response is billed when it ends, whether or not anyone polls it."""

from dataclasses import dataclass

from cachetools import FIFOCache
from starlette.responses import Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.llm.streams import is_streamed, stream_reply
from gateway.sandbox.metered.answer import Answer
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.openai.requests import read_prompt, response_demand
from gateway.sandbox.openai.response_format import events, finished, unfinished
from gateway.sandbox.openai.settings import OpenAiSettings

PATH = "/v1/responses"
RESPONSES_KEPT = 10_000


@dataclass(slots=True)
class Job:
    answer: Answer
    background: bool
    result: Json | None = None


class Responses:
    def __init__(self, meter: Meter, settings: OpenAiSettings) -> None:
        self._meter = meter
        self._settings = settings
        self._jobs: FIFOCache[str, Job] = FIFOCache(RESPONSES_KEPT)

    def routes(self) -> Routes:
        return {
            f"POST {PATH}": self._create,
            f"POST {PATH}/input_tokens": self._count,
            f"GET {PATH}/{{id}}": self._read,
            f"DELETE {PATH}/{{id}}": self._delete,
            f"POST {PATH}/{{id}}/cancel": self._cancel,
        }

    def _create(self, call: Call) -> Response | Json:
        meter, settings = self._meter, self._settings
        answer = meter.answer(response_demand(call, meter.find(call.required("model")), settings))
        job = Job(answer, background=bool(call.fields.get("background")))
        if job.background or call.fields.get("store") is not False:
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
        return job.result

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
        self._find(call)
        del self._jobs[call.params["id"]]
        return {"id": call.params["id"], "object": "response", "deleted": True}

    def _count(self, call: Call) -> Json:
        prompt = read_prompt(call.fields, self._meter.find(call.required("model")))
        return {"object": "response.input_tokens", "input_tokens": prompt.all_tokens(self._settings.spends_all)}

    def _find(self, call: Call) -> Job:
        if job := self._jobs.get(call.params["id"]):
            return job
        raise Refused(404, f"There is no response {call.params['id']}", "not_found")
