"""How many tokens a call takes and gives, and what they cost."""

import json
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated

from pydantic import Field

from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.body import LONGEST_VALUE
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.core.settings import Seconds, Settings

MILLION = 1_000_000
MOST_CHOICES = 128
PROMPT_FIELDS = ("system", "instructions", "messages", "input", "tools", "query", "documents")
LIMIT_FIELDS = ("max_tokens", "max_completion_tokens", "max_output_tokens")


class LlmSettings(Settings):
    output_tokens: Annotated[int, Field(ge=0, le=MILLION)] = 20
    stream_delay: Seconds = 0


@dataclass(frozen=True, slots=True)
class Usage:
    prompt: int
    per_choice: int = 0
    choices: int = 1
    cut_short: bool = False

    @property
    def output(self) -> int:
        return self.per_choice * self.choices

    @property
    def total(self) -> int:
        return self.prompt + self.output


@dataclass(frozen=True, slots=True)
class Price:
    """In USD: for a million tokens each way, and for each request."""

    input: Decimal = ZERO
    output: Decimal = ZERO
    request: Decimal = ZERO

    def of(self, usage: Usage) -> Decimal:
        return self.request + (usage.prompt * self.input + usage.output * self.output) / MILLION


CHAT_PRICES = {"small": Price(Decimal(1), Decimal(2)), "large": Price(Decimal(10), Decimal(30))}


def prompt_tokens(call: Call) -> int:
    """A token is four bytes of the prompt's JSON. A body too big to have been kept counts as all prompt."""
    prompt = [call.fields[name] for name in PROMPT_FIELDS if name in call.fields]
    if call.record.size > LONGEST_VALUE:
        return math.ceil(call.record.size / 4)
    text = "".join(json.dumps(part, ensure_ascii=False, separators=(",", ":")) for part in prompt)
    return math.ceil(len(text.encode(errors="replace")) / 4)


def chat_usage(call: Call, settings: LlmSettings) -> Usage:
    limits = [limit for name in LIMIT_FIELDS if (limit := _positive(call, name))]
    choices = (_positive(call, "n") or 1) if call.record.path == "/v1/chat/completions" else 1
    if choices > MOST_CHOICES:
        raise Refused(400, f"n must be at most {MOST_CHOICES}")
    per_choice = min([settings.output_tokens, *limits])
    return Usage(prompt_tokens(call), per_choice, choices, cut_short=per_choice < settings.output_tokens)


def _positive(call: Call, name: str) -> int | None:
    value = call.fields.get(name)
    if value is None or (type(value) is int and value > 0):
        return value
    raise Refused(400, f"{name} must be a whole number above zero")
