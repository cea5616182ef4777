"""What Faces charges: the answering model at a markup, and the face's own work on top."""

from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.core.account import ZERO
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.llm.tokens import CHAT_PRICES, MILLION, Price, Usage

MARKUP = Decimal("0.05")
STEERING_PER_MILLION = Decimal("0.42")
STEERING_PER_CALL = Decimal("0.00042")
CHOICES_PRICE = Price(Decimal("0.42"), Decimal(1))
COMPILE_PER_MILLION = Decimal(16)
RUSH_PREMIUM_PER_MILLION = Decimal(5)
TRANSCRIPTION_PER_HOUR = Decimal("0.37")
# This stands in for the prices that Faces does not publish.
FLAT_PRICE = Decimal("0.01")

DEFAULT_ENCODER = "maestro-1"
ENCODER_FACTORS = {DEFAULT_ENCODER: 1, "maestro-1-fast": 10, "maestro-1-flash": 10}
DECISION_LLM = "decider"
LLMS = CHAT_PRICES | {"lab/large": CHAT_PRICES["large"], DECISION_LLM: Price(Decimal(2), Decimal(4))}
CHATGPT_LLMS = ("small",)


@dataclass(frozen=True, slots=True)
class Work:
    """Something that an allowance can pay for in tokens, or credits in dollars."""

    tokens: int = 0
    usd: Decimal = ZERO


def llm_cost(llm: str, usage: Usage, settings: FacesSettings) -> Decimal:
    return marked_up(llm, settings).of(usage)


def marked_up(llm: str, settings: FacesSettings) -> Price:
    price = LLMS[llm]
    return Price(price.input * (1 + MARKUP) if settings.markup_on_input else price.input, price.output * (1 + MARKUP))


def steering(encoder: str | None, tokens: int) -> Work:
    if encoder is None:
        return Work()
    factor = ENCODER_FACTORS[encoder]
    return Work(tokens * factor, (tokens * STEERING_PER_MILLION / MILLION + STEERING_PER_CALL) * factor)
