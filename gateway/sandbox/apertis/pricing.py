"""What one step of a call costs, in dollars and in quota."""

from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.apertis.models import CODE_PREFIX, MODELS, PriceRow, listed_name, token_price
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.tokens import MILLION, Usage

# Apertis publishes no cache rates, so these multiples of the input price are made up.
CACHE_READ_FACTOR = Decimal("0.1")
CACHE_WRITE_FACTORS = {"5m": Decimal("1.25"), "1h": Decimal(2)}


@dataclass(frozen=True, slots=True)
class Step:
    model: str
    usage: Usage
    usd: Decimal
    estimate: Decimal  # The part of `usd` that is known before the model answers.
    quota: Decimal | None


def price_step(name: str, usage: Usage, settings: ApertisSettings, request: Json, units: int = 1) -> Step:
    model = listed_name(name)
    if table := MODELS[model].price_table:
        usd = estimate = _row_price(table, request) * units
    else:
        price = token_price(model)
        fresh = usage.prompt - usage.cache_read - usage.cache_write
        written = usage.cache_write * CACHE_WRITE_FACTORS[settings.cache_write_ttl]
        estimate = (fresh + written + usage.cache_read * CACHE_READ_FACTOR) * price.input / MILLION
        usd = estimate + usage.output * price.output / MILLION
    return Step(model, usage, usd, estimate, multiplier(name, settings))


def multiplier(name: str, settings: ApertisSettings) -> Decimal | None:
    model = listed_name(name)
    quota = settings.multipliers.get(model, MODELS[model].multiplier)
    return quota * settings.code_factor if quota and name.startswith(CODE_PREFIX) else quota


def _row_price(table: tuple[PriceRow, ...], request: Json) -> Decimal:
    """The dearest row that the request does not rule out."""
    quality, size = request.get("quality"), request.get("resolution") or request.get("size")
    rows = [row for row in table if quality in (None, row.spec) and size in (None, row.resolution)]
    return max(row.price for row in rows or table)
