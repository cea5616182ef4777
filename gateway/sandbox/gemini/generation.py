"""The methods of a model, which is named in the path."""

from collections.abc import Iterator

from starlette.responses import Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, to_json
from gateway.sandbox.core.routing import Handler
from gateway.sandbox.gemini.content_format import chunks, content
from gateway.sandbox.gemini.requests import GeminiPrompt, content_demand, read_prompt
from gateway.sandbox.gemini.settings import GeminiSettings
from gateway.sandbox.gemini.spelling import camel_cased
from gateway.sandbox.llm.search import VECTOR
from gateway.sandbox.llm.streams import Event, stream_reply
from gateway.sandbox.metered.answer import Answer
from gateway.sandbox.metered.demand import Demand
from gateway.sandbox.metered.fields import require, section, sections
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.metered.prompt import USUAL_STORED_TOKENS


class Generation:
    def __init__(self, meter: Meter, settings: GeminiSettings) -> None:
        self._meter = meter
        self._settings = settings

    def methods(self) -> dict[str, Handler]:
        return {
            "generateContent": lambda call: content(self._answer(call), self._settings),
            "streamGenerateContent": self._stream,
            "countTokens": self._count,
            "embedContent": lambda call: {"embedding": self._embed(call, [call.fields])[0]},
            "batchEmbedContents": self._embed_many,
        }

    def _answer(self, call: Call) -> Answer:
        meter, name, fields = self._meter, call.params["model"], camel_cased(call.fields)
        demand = content_demand(name, fields, meter.find(name), self._settings)
        usage = meter.estimate(demand)
        if fields.get("cachedContent"):
            room = demand.prompt.model.context - usage.input - usage.audio_input
            cached = room if self._settings.spends_all else USUAL_STORED_TOKENS
            usage = usage.model_copy(update={"cache_read": cached})
        return meter.serve(call, demand, usage)

    def _stream(self, call: Call) -> Response:
        texts, delay = map(to_json, chunks(self._answer(call), self._settings)), self._settings.stream_delay
        if call.query.get("alt") == "sse":
            return stream_reply((Event(f"data: {text}\r\n\r\n") for text in texts), delay)
        reply = stream_reply(_as_array(texts), delay)
        reply.headers["content-type"] = "application/json"
        return reply

    def _count(self, call: Call) -> Json:
        fields = camel_cased(call.fields)
        fields = camel_cased(section(fields, "generateContentRequest")) or fields
        prompt = read_prompt(fields, self._meter.find(call.params["model"], kind=None))
        return {"totalTokens": prompt.all_tokens(self._settings.spends_all)}

    def _embed_many(self, call: Call) -> Json:
        require(call.fields, "requests")
        return {"embeddings": self._embed(call, sections(call.fields, "requests"))}

    def _embed(self, call: Call, requests: list[Json]) -> list[Json]:
        name = call.params["model"]
        prompt = GeminiPrompt(self._meter.find(name, "embedding"))
        for request in requests:
            require(request, "content")
            prompt.read(request["content"])
        self._meter.serve(call, Demand(name, prompt))
        return [{"values": VECTOR}] * len(requests)


def _as_array(texts: Iterator[str]) -> Iterator[Event]:
    for index, text in enumerate(texts):
        yield Event((",\r\n" if index else "[") + text)
    yield Event("]")
