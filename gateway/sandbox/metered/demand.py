"""What a request allows, and how much of that the model uses."""

from dataclasses import dataclass
from typing import Literal

from gateway.sandbox.metered.prompt import Prompt
from gateway.sandbox.metered.settings import MeteredSettings
from gateway.sandbox.metered.usage import MOST_USES

USUAL_RESULT_TOKENS = 2000


@dataclass(frozen=True, slots=True)
class Tools:
    """The most uses of server tools that a request allows. `calls` counts those of every kind."""

    calls: int = 0
    searches: int = 0
    file_searches: int = 0


@dataclass(frozen=True, slots=True)
class Demand:
    name: str
    prompt: Prompt
    limit: int = 0
    answers: int = 1
    thinks: bool = False
    medium: Literal["output", "audio_output", "image_output"] = "output"
    tools: Tools = Tools()
    limits_each_turn: bool = False
    tier: str = "standard"
    regional: bool = False


def uses(allowed: int, settings: MeteredSettings) -> int:
    return min(allowed, MOST_USES if settings.spends_all else settings.tool_uses)


def tool_counts(demand: Demand, settings: MeteredSettings) -> dict[str, int]:
    """After each use of a tool the model reads the prompt again, with all the results so far."""
    prompt, tools, window = demand.prompt, demand.tools, demand.prompt.model.context
    result = settings.tool_result_tokens
    if result is None:
        result = window if settings.spends_all else USUAL_RESULT_TOKENS
    first = prompt.tokens(settings.spends_all)
    return {
        "tool_input": sum(min(first + result * (turn + 1), window) for turn in range(uses(tools.calls, settings))),
        "searches": uses(tools.searches, settings),
        "file_searches": uses(tools.file_searches, settings),
    }


def output_counts(demand: Demand, settings: MeteredSettings) -> dict[str, int]:
    """Thinking comes first, and out of the same limit."""
    if settings.spends_all:
        # Audio and images cost more than thinking, so they get the whole limit.
        reasoning = demand.limit // 2 if demand.thinks and demand.medium == "output" else 0
        visible = demand.limit - reasoning
    else:
        reasoning = min(settings.reasoning_tokens, demand.limit) if demand.thinks else 0
        visible = min(settings.output_tokens, demand.limit - reasoning)
    times = demand.answers * (1 + uses(demand.tools.calls, settings) if demand.limits_each_turn else 1)
    return {demand.medium: visible * times, "reasoning": reasoning * times}


def reaches_limit(demand: Demand, settings: MeteredSettings) -> bool:
    wanted = settings.output_tokens + (settings.reasoning_tokens if demand.thinks else 0)
    return settings.spends_all or wanted > demand.limit
