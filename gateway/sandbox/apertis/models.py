"""The stand-in's models and their true prices, which the tables do not always publish."""

from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.llm.tokens import CHAT_PRICES, Price

BY_TOKENS, BY_REQUEST = "Pay As You Go", "Pay Per Request"
FALLBACK_RATE = Price(Decimal(30), Decimal(60))
CODE_PREFIX, WEB_SUFFIX = "code:", ":web"


@dataclass(frozen=True, slots=True)
class PriceRow:
    spec: str
    price: Decimal
    resolution: str = ""


@dataclass(frozen=True, slots=True)
class Model:
    listed: Price | None = None
    multiplier: Decimal | None = Decimal(1)  # Quota for each request, or None for a model outside the plan.
    charge_type: str = BY_TOKENS
    category: str = "chat"
    price_table: tuple[PriceRow, ...] = ()
    enabled: bool = True


MODELS = {
    "small": Model(CHAT_PRICES["small"]),
    "medium": Model(Price(Decimal("1.25"), Decimal(10)), Decimal("1.5")),
    "large": Model(CHAT_PRICES["large"], Decimal("2.5")),
    "free": Model(Price(), ZERO, charge_type="Free"),
    "embed": Model(Price(input=Decimal("0.1")), category="embedding"),
    "per-call": Model(charge_type=BY_REQUEST, price_table=(PriceRow("request", Decimal("0.01")),)),
    "unpriced": Model(charge_type=""),
    "zero-priced": Model(Price()),
    "voice": Model(Price(), None, category="voice"),
    "free-category": Model(Price(), ZERO, category="free"),
    "small:free": Model(Price(), ZERO),
    "untyped": Model(CHAT_PRICES["small"], charge_type=""),
    "payg-only": Model(CHAT_PRICES["large"], None),
    "disabled": Model(CHAT_PRICES["small"], enabled=False),
    "per-size": Model(
        charge_type=BY_REQUEST,
        category="image",
        price_table=(
            PriceRow("standard", Decimal("0.02"), "1024x1024"),
            PriceRow("hd", Decimal("0.08"), "2048x2048"),
            PriceRow("hd", Decimal("0.04"), "1024x1024"),
        ),
    ),
    "gpt-image": Model(Price(Decimal(5), Decimal(40)), category="image"),
    "claude-large": Model(CHAT_PRICES["large"], Decimal("2.5")),
    "gemini-large": Model(CHAT_PRICES["large"], Decimal("2.5")),
    "claude-haiku-4.5": Model(Price(Decimal(1), Decimal(5)), Decimal("0.5")),
    "gemini-3-flash-preview": Model(Price(Decimal("0.5"), Decimal(3)), Decimal("0.5")),
    "gpt-4.1-mini": Model(Price(Decimal("0.4"), Decimal("1.6")), Decimal("0.5")),
}


def listed_name(name: str) -> str:
    listed = name.removeprefix(CODE_PREFIX).removesuffix(WEB_SUFFIX)
    if listed not in MODELS or not MODELS[listed].enabled:
        served = (each for each, model in MODELS.items() if model.enabled)
        raise Refused(404, f"The model must be one of {', '.join(served)}", "model_not_found")
    return listed


def token_price(name: str) -> Price:
    """Prices that are zero or missing do not make a model free. Only a mark does."""
    model = MODELS[name]
    if name.endswith(":free") or "free" in (model.charge_type.lower(), model.category.lower()):
        return Price()
    return model.listed if model.listed and model.listed != Price() else FALLBACK_RATE
