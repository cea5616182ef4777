"""The stand-in's models, and the three tables that publish their prices."""

from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.llm.tokens import CHAT_PRICES, Price

CONTEXT_LENGTH = 128_000


@dataclass(frozen=True, slots=True)
class Model:
    price: Price
    multiplier: Decimal = Decimal(1)  # quota taken by each request on a subscription
    published: bool = True

    def pricing(self) -> Json:
        if not self.published:
            return {}
        if self.price.request:
            return {"charge_type": "Pay Per Request", "price_table": [{"spec": "request", "price": self.price.request}]}
        return {"charge_type": "Pay As You Go", "input_price": self.price.input, "output_price": self.price.output}


MODELS = {
    "small": Model(CHAT_PRICES["small"]),
    "large": Model(CHAT_PRICES["large"], Decimal("2.5")),
    "free": Model(Price(), Decimal(0)),
    "embed": Model(Price(input=Decimal("0.1"))),
    "per-call": Model(Price(request=Decimal("0.01"))),
    "unpriced": Model(Price(Decimal(30), Decimal(60)), published=False),  # no published price is not free
}


def listed_name(name: str) -> str:
    listed = name.removeprefix("code:").removesuffix(":web")
    if listed not in MODELS:
        raise Refused(404, f"The model must be one of {', '.join(MODELS)}", "model_not_found")
    return listed


def models_for_key(*, subscription: bool) -> Json:
    def terms(model: Model) -> Json:
        if subscription:
            return {"multiplier": model.multiplier, "tier": "pro"} if model.published else {}
        return {"pricing": model.pricing() | {"currency": "USD"}} if model.published else {}

    about = {"object": "model", "created": 0, "owned_by": "sandbox", "context_length": CONTEXT_LENGTH}
    return {"object": "list", "data": [{"id": name} | about | terms(model) for name, model in MODELS.items()]}


def public_catalogue(call: Call) -> Json:
    about = {"context_length": CONTEXT_LENGTH, "is_enabled": True, "is_deprecated": False}
    rows = [{"model_id": name} | about | model.pricing() for name, model in MODELS.items()]
    page = call.page(default_limit=100, max_limit=100)
    return {"data": {"models": rows[page], "pagination": {"total": len(rows), "has_more": page.stop < len(rows)}}}
