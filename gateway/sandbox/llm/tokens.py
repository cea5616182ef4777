"""How many tokens a call takes and gives, and what they cost."""

from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.llm.prompts import prompt_tokens
from gateway.sandbox.llm.settings import LlmSettings

MILLION = 1_000_000
MOST_CHOICES = 128
LIMIT_FIELDS = ("max_tokens", "max_completion_tokens", "max_output_tokens")


@dataclass(frozen=True, slots=True)
class Iteration:
    """Work that the Messages format reports outside its main counts."""

    type: str
    input: int
    output: int
    model: str | None = None


@dataclass(frozen=True, slots=True)
class Usage:
    """`prompt` is the whole prompt, of which the cache and audio counts are parts."""

    prompt: int
    per_choice: int = 0
    choices: int = 1
    cut_short: bool = False
    cache_read: int = 0
    cache_write: int = 0
    audio: int = 0
    iterations: tuple[Iteration, ...] = ()

    @property
    def output(self) -> int:
        return self.per_choice * self.choices

    @property
    def total(self) -> int:
        return self.prompt + self.output


@dataclass(frozen=True, slots=True)
class Price:
    """In USD for a million tokens."""

    input: Decimal = ZERO
    output: Decimal = ZERO

    def of(self, usage: Usage) -> Decimal:
        return (usage.prompt * self.input + usage.output * self.output) / MILLION


CHAT_PRICES = {"small": Price(Decimal(1), Decimal(2)), "large": Price(Decimal(10), Decimal(30))}


def chat_usage(call: Call, settings: LlmSettings) -> Usage:
    limits = [limit for name in LIMIT_FIELDS if (limit := positive(call, name))]
    choices = (positive(call, "n") or 1) if call.record.path == "/v1/chat/completions" else 1
    if choices > MOST_CHOICES:
        raise Refused(400, f"n must be at most {MOST_CHOICES}")
    per_choice = min([settings.output_tokens, *limits])
    prompt = prompt_tokens(call, settings.image_tokens)
    return Usage(prompt, per_choice, choices, cut_short=per_choice < settings.output_tokens)


def positive(call: Call, name: str) -> int | None:
    value = call.fields.get(name)
    if call.is_form and isinstance(value, str) and value.isdecimal() and len(value) < 20:
        value = int(value)
    if value is None or (type(value) is int and value > 0):
        return value
    raise Refused(400, f"{name} must be a whole number above zero")
