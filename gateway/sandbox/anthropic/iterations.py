"""The further model calls that a message can bring about: fallbacks, advisors and compaction."""

from copy import copy
from dataclasses import replace

from gateway.sandbox.anthropic.models import DEFAULT_FALLBACK
from gateway.sandbox.anthropic.requests import allowed_uses, tools_of_kind
from gateway.sandbox.anthropic.settings import AnthropicSettings
from gateway.sandbox.core.replies import Json
from gateway.sandbox.metered.demand import Demand, Tools, uses
from gateway.sandbox.metered.fields import section, sections, whole
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.metered.usage import Iteration


def plan(meter: Meter, settings: AnthropicSettings, fields: Json, first: Demand) -> tuple[Demand, list[Iteration]]:
    """Return the attempt that answers, and the other work. Only `spends_all` falls back or compacts."""
    named = [{"model": DEFAULT_FALLBACK}] if fields.get("fallbacks") == "default" else sections(fields, "fallbacks")
    attempts = [first, *(_handed_to(meter, first, each, first.limit) for each in named)]
    others = []
    for tool in tools_of_kind(fields, "advisor"):
        advice = replace(_handed_to(meter, first, tool, None), tools=Tools())
        advice.prompt.marks = []
        others += [_run(meter, advice, "advisor_message")] * uses(allowed_uses([tool], settings), settings)
    if not settings.spends_all:
        return first, others
    edits = sections(section(fields, "context_management"), "edits")
    if any(str(edit.get("type")).startswith("compact") for edit in edits):
        others.append(_run(meter, replace(first, tools=Tools()), "compaction"))
    # Searches are reported only for the attempt that answers, so the earlier ones use no tools.
    for index, attempt in enumerate(attempts[:-1]):
        others.append(_run(meter, replace(attempt, tools=Tools()), "fallback_message" if index else "message"))
    return attempts[-1], others


def _handed_to(meter: Meter, demand: Demand, other: Json, default_limit: int | None) -> Demand:
    name, prompt = str(other.get("model")), copy(demand.prompt)
    prompt.model = model = meter.find(name)
    limit = whole(other, "max_tokens", most=model.max_output) or default_limit
    return replace(demand, name=name, prompt=prompt, limit=model.max_output if limit is None else limit)


def _run(meter: Meter, demand: Demand, kind: str) -> Iteration:
    return Iteration.model_validate({"type": kind, "model": demand.name, **meter.estimate(demand).model_dump()})
