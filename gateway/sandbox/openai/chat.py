"""Chat completions, whole or streamed."""

from collections.abc import Iterator

from starlette.responses import Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.streams import DONE, Event, data_event, is_streamed, stream_reply
from gateway.sandbox.metered.answer import BROKE_OFF, Answer
from gateway.sandbox.metered.fields import section
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.metered.usage import Usage
from gateway.sandbox.openai.requests import chat_demand
from gateway.sandbox.openai.settings import OpenAiSettings


def complete(meter: Meter, settings: OpenAiSettings, call: Call) -> Response | Json:
    demand = chat_demand(call, meter.find(call.required("model")), settings)
    wants_usage = bool(section(call.fields, "stream_options").get("include_usage"))
    answer = meter.serve(call, demand)
    if is_streamed(call):
        return stream_reply(_events(answer, wants_usage), settings.stream_delay)
    message = {"role": "assistant", "content": answer.text, "refusal": None}
    choice = {"message": message, "logprobs": None, "finish_reason": _finish_reason(answer)}
    reply = _head(answer, "chat.completion") | {"choices": [{"index": n, **choice} for n in range(answer.answers)]}
    return reply if answer.script.omit_usage else reply | {"usage": _usage(answer.usage)}


def _events(answer: Answer, wants_usage: bool) -> Iterator[Event]:
    head = _head(answer, "chat.completion.chunk") | ({"usage": None} if wants_usage else {})

    def chunks(delta: Json, finish_reason: str | None = None) -> Iterator[Event]:
        for index in range(answer.answers):
            yield data_event(head | {"choices": [{"index": index, "delta": delta, "finish_reason": finish_reason}]})

    yield from chunks({"role": "assistant", "content": ""})
    for word in answer.words:
        yield from chunks({"content": word})
    if answer.breaks_off:
        yield data_event({"error": {"message": BROKE_OFF, "type": "server_error", "param": None, "code": None}})
        return
    yield from chunks({}, _finish_reason(answer))
    if wants_usage and not answer.script.omit_usage:
        yield data_event(head | {"choices": [], "usage": _usage(answer.usage)})
    yield DONE


def _head(answer: Answer, kind: str) -> Json:
    return {
        "id": f"chatcmpl-{answer.id}",
        "object": kind,
        "created": answer.created,
        "model": answer.name,
        "service_tier": answer.tier,
    }


def _finish_reason(answer: Answer) -> str:
    return "length" if answer.cut_short else "stop"


def _usage(usage: Usage) -> Json:
    return {
        "prompt_tokens": usage.all_input,
        "completion_tokens": usage.all_output,
        "total_tokens": usage.all_input + usage.all_output,
        "prompt_tokens_details": {
            "cached_tokens": usage.cache_read,
            "cache_write_tokens": usage.all_cache_writes,
            "audio_tokens": usage.audio_input,
        },
        "completion_tokens_details": {
            "reasoning_tokens": usage.reasoning,
            "audio_tokens": usage.audio_output,
            "rejected_prediction_tokens": usage.rejected_prediction,
        },
    }
