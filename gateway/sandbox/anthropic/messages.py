"""The Messages routes."""

from dataclasses import replace

from starlette.responses import Response

from gateway.sandbox.anthropic.iterations import plan
from gateway.sandbox.anthropic.message_format import events, message
from gateway.sandbox.anthropic.requests import message_demand, read_prompt
from gateway.sandbox.anthropic.settings import AnthropicSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.streams import is_streamed, stream_reply
from gateway.sandbox.metered.fields import one_of, require
from gateway.sandbox.metered.meter import Meter

VERSIONS = ("2026-10-21", "2023-06-01")


def create(meter: Meter, settings: AnthropicSettings, call: Call) -> Response | Json:
    _check_version(call)
    first = message_demand(call, meter.find(call.required("model")), settings)
    demand, others = plan(meter, settings, call.fields, first)
    answer = meter.answer(demand)
    script = answer.script
    if script.usage is None and script.refusal:  # Unless the script gives counts, it comes before any output.
        answer = replace(answer, usage=answer.usage.model_copy(update={"output": 0, "reasoning": 0}))
    if script.usage or script.iterations is not None:
        others = list(script.iterations or ())
    answer = replace(answer, iterations=tuple(others))
    is_free = script.refusal not in (None, *settings.billed_refusals) and not answer.usage.all_output
    meter.bill(call.record.path, answer, waived=is_free)
    return stream_reply(events(answer), settings.stream_delay) if is_streamed(call) else message(answer)


def count_tokens(meter: Meter, call: Call) -> Json:
    _check_version(call)
    prompt = read_prompt(call.fields, meter.find(call.required("model")))
    return {"input_tokens": prompt.all_tokens(meter.settings.spends_all)}


def _check_version(call: Call) -> None:
    require(call.record.headers, "anthropic-version")
    one_of(call.record.headers, "anthropic-version", *VERSIONS)
