"""The request formats of language models: where each has its output limit, its number of answers and its tier."""

import re

from msgspec import Struct


class Format(Struct, frozen=True):
    limits: tuple[str, ...]  # The names that it honours. The first is the one that the gateway adds.
    least_limit: int = 1
    sections: tuple[str, ...] = ("",)  # The spellings of the object that those are in.
    answers: tuple[str, ...] = ("n", "best_of")
    tier: tuple[str, ...] = ("service_tier",)
    thinking_budget: tuple[str, ...] = ()
    modalities: tuple[str, ...] = ("modalities",)


def _in_config(*names: str) -> tuple[str, ...]:
    return tuple(f"{section}.{name}" for section in _CONFIG for name in names)


_CONFIG = "generationConfig", "generation_config"  # Gemini takes every name in both spellings.
_THINKING = (
    f"{section}.{name}"
    for section in ("thinkingConfig", "thinking_config")
    for name in ("thinkingBudget", "thinking_budget")
)

CHAT = Format(("max_tokens", "max_completion_tokens"))
NEWER_CHAT = Format(("max_completion_tokens", "max_tokens"))
RESPONSES = Format(("max_output_tokens",), 16)
MESSAGES = Format(("max_tokens",), tier=("speed",), thinking_budget=("thinking.budget_tokens",))
GEMINI = Format(
    ("maxOutputTokens", "max_output_tokens"),
    sections=_CONFIG,
    answers=_in_config("candidateCount", "candidate_count"),
    tier=("serviceTier", "service_tier"),
    thinking_budget=_in_config(*_THINKING),
    modalities=_in_config("responseModalities", "response_modalities"),
)
OTHER = Format(("max_tokens", "max_completion_tokens", "max_output_tokens"))

_BY_PATH = {"/completions": CHAT, "/messages": MESSAGES, "/responses": RESPONSES, "generatecontent": GEMINI}
_REFUSES_MAX_TOKENS = re.compile(r"\b(o\d|gpt-([5-9]|\d\d)(?!-turbo))")

USER_FIELDS = ("user", "safety_identifier", "metadata.user_id")  # Where a chat names its end user.
TOKEN_FIELDS = frozenset(
    {
        "model",
        "prompt",
        "prompt.length",
        "stream",
        "stream_options.include_usage",
        *_CONFIG,
        *_in_config(*GEMINI.limits),
    }.union(
        *(
            (*own.limits, *own.answers, *own.tier, *own.thinking_budget, *own.modalities)
            for own in (OTHER, MESSAGES, GEMINI)
        )
    )
)


def format_of(path: str) -> Format:
    return next((own for part, own in _BY_PATH.items() if part in path.lower()), OTHER)


def refuses_max_tokens(model: str) -> bool:
    """OpenAI's reasoning models do, whoever serves them."""
    return bool(_REFUSES_MAX_TOKENS.search(model))
