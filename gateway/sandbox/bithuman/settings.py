"""bitHuman's price list, and what a test may change about the stand-in."""

from decimal import Decimal
from typing import Literal, get_args

from pydantic import PositiveInt, field_validator

from gateway.sandbox.core.replies import Refused
from gateway.sandbox.core.settings import Amount, Seconds, Settings

Model = Literal["essence-1", "expression-1", "essence-2", "essence-2-max", "expression-2"]
MODELS: tuple[str, ...] = get_args(Model)

# Credits for each model, in the order above: once for an agent, else a minute.
_BY_MODEL = {
    "agent": (250, 250, 500, 500, 2000),
    "video": (2, 4, 4, 8, 4),
    "cloud": (2, 4, 4, 8, 4),
    "self_hosted": (1, 2, 2, 4, 2),
}
_LIST_PRICES = {"dynamics": 250, "voice": 10, "camera": 30} | {
    f"{item}.{model}": price for item, prices in _BY_MODEL.items() for model, price in zip(MODELS, prices, strict=True)
}


class BithumanSettings(Settings):
    user_id: str = "u-1"
    enterprise: bool = False
    prices: dict[str, Amount] = {}  # noqa: RUF012 (pydantic copies it)
    default_model: Model = "essence-2"
    auto_model: Literal["essence-2", "expression-2"] = "essence-2"
    job_seconds: Seconds = 5
    job_outcome: Literal["ready", "failed"] = "ready"
    video_seconds: Seconds = 30
    beats: Literal["increment", "total"] = "increment"
    concurrency: PositiveInt = 1000

    @field_validator("prices")
    @classmethod
    def _names_known_prices(cls, prices: dict[str, Decimal]) -> dict[str, Decimal]:
        if unknown := prices.keys() - _LIST_PRICES.keys() - _BY_MODEL.keys():
            raise ValueError(f"no price is called {', '.join(sorted(unknown))}")
        return prices

    def price(self, item: str, model: str | None = None) -> Decimal:
        name = f"{item}.{model}" if model else item
        return self.prices.get(name, self.prices.get(item, Decimal(_LIST_PRICES[name])))


def full_model_name(name: str, version: str | None = None) -> str:
    """Resolve the older spelling, a bare family with an optional version."""
    if name in MODELS:
        return name
    if name not in ("essence", "expression"):
        raise Refused(400, f"model must be one of {', '.join(MODELS)}")
    if version not in (None, "v1", "v2"):
        raise Refused(400, "version must be v1 or v2")
    return f"{name}-2" if version == "v2" else f"{name}-1"
