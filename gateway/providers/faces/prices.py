"""Faces's live prices: the answering models', and the encoders' for choices and for steering."""

from contextlib import suppress
from typing import Any

from gateway.documents import items, members
from gateway.money import ONE, divide_up, read_cost
from gateway.policy.costs import Cost, TokenPrices
from gateway.pricing.fields import as_text
from gateway.providers.api import Api, ApiError

_MARKUP = ONE * 5 // 100


async def read_prices(api: Api) -> dict[str, Cost]:
    models = items(await api.get("/v1/billing/llm-costs"))
    prices = {"chat": _table({as_text(row.get("llm_model")): _model_price(row) for row in models})}
    with suppress(ApiError):  # The profile has list prices for these.
        encoders = {as_text(row.get("id")): row for row in items(await api.get("/v1/models", kind="upstream"), "data")}
        prices["choices"] = _table({name: _encoder_price(row) for name, row in encoders.items()})
        prices["face.steering"] = _table({name: _steering_price(row) for name, row in encoders.items()})
    return prices


def _table(prices: dict[str, Cost | None]) -> Cost:
    return Cost.model_construct(by="model", prices={name: price for name, price in prices.items() if name and price})


def _model_price(row: dict[str, Any]) -> Cost | None:
    read, written = read_cost(row.get("input_cost_per_million")), read_cost(row.get("output_cost_per_million"))
    if not read or written is None:
        return None
    markup = 0 if row.get("prices_include_markup") is True else read_cost(row.get("markup_rate"))
    factor = ONE + (_MARKUP if markup is None else markup)
    return _by_tokens(divide_up(read * factor, ONE), divide_up(written * factor, ONE))


def _encoder_price(row: dict[str, Any]) -> Cost | None:
    read, written = (read_cost(row.get(f"{side}_cost_per_million_tokens")) for side in ("input", "output"))
    return _by_tokens(read, written) if read and written is not None else None


def _steering_price(row: dict[str, Any]) -> Cost | None:
    steering = members(row, "steering")
    read, fee = read_cost(steering.get("input_cost_per_million_tokens")), read_cost(steering.get("cost_per_call_usd"))
    return _by_tokens(read, 0, fee) if read and fee is not None else None


def _by_tokens(read: int, written: int, fee: int | None = None) -> Cost:
    return Cost.model_construct(
        per_call=fee, per_million_tokens=TokenPrices.model_construct(input=read, output=written)
    )
