"""Apertis's two price tables, in the shape of the profile's."""

from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import Any

from gateway.documents import dig, items, members
from gateway.money import ONE, USD, read_cost
from gateway.policy.costs import Cost, TokenPrices
from gateway.pricing.fields import as_text
from gateway.providers.apertis.balance import QUOTA
from gateway.providers.api import Api, ApiError
from gateway.providers.calls import PriceTable

_BY_TOKENS = ("", "pay as you go")
_THOUSANDS_IN_A_MILLION = 1000  # Both tables price 1,000 tokens.
_MOST_PAGES = 50


async def read_prices(api: Api, on_quota: Iterable[str]) -> PriceTable:
    """`on_quota` names the operations that this key's subscription pays for, if it has one."""
    listed = {as_text(model.get("id")): model for model in items(await api.get("/v1/models"), "data")}
    published: dict[str, list[dict[str, Any]]] = {
        name: [model | members(model, "pricing")] for name, model in listed.items()
    }
    with suppress(ApiError):
        async for name, model in _catalogue(api):
            published.setdefault(name, []).append(model)
    in_dollars = {
        operation: _table({name: _first_price(name, rows, operation) for name, rows in published.items()})
        for operation in ("chat", "embeddings", "rerank")
    }
    multipliers = _table({name: _flat(read_cost(model.get("multiplier"))) for name, model in listed.items()})
    in_quota = dict.fromkeys(on_quota, multipliers)
    return {USD: in_dollars, QUOTA: in_quota} if in_quota else {USD: in_dollars}


async def _catalogue(api: Api) -> AsyncIterator[tuple[str, dict[str, Any]]]:
    offset = 0
    for _ in range(_MOST_PAGES):
        # Without its final slash this route answers with a redirect.
        page = members(await api.get("/api/v2/models/", limit=100, offset=offset), "data")
        for model in items(page, "models"):
            offset += 1
            yield as_text(model.get("model_id")), model
        if dig(page, "pagination", "has_more") is not True:
            return


def _first_price(name: str, rows: list[dict[str, Any]], operation: str) -> Cost | None:
    """The public catalogue comes first, as the unit of a key's own list has been documented in two ways."""
    return next(filter(None, (_price(name, row, chat=operation == "chat") for row in reversed(rows))), None)


def _price(name: str, row: dict[str, Any], *, chat: bool) -> Cost | None:
    kind = as_text(row.get("charge_type")).lower()
    if "free" in (kind, as_text(row.get("category")).lower()) or name.endswith(":free"):
        return _flat(0)
    if "request" in kind:
        return _by_request({read_cost(line.get("price")) or 0 for line in items(row, "price_table")})
    read, written = read_cost(row.get("input_price")), read_cost(row.get("output_price")) if chat else 0
    # Any other row with no price is billed by usage, at a rate that is not published.
    if not (kind in _BY_TOKENS or "token" in kind) or read is None or written is None or not (read or written):
        return None
    rates = TokenPrices.model_construct(
        input=read * _THOUSANDS_IN_A_MILLION,
        output=written * _THOUSANDS_IN_A_MILLION,
        context=(read_cost(row.get("context_length")) or 0) // ONE or None,
    )
    return Cost.model_construct(per_million_tokens=rates)


def _by_request(prices: set[int]) -> Cost | None:
    """No field is known to pick among several prices, so the dearest is held until the call's record decides."""
    lines = {str(number): _flat(price) for number, price in enumerate(sorted(prices - {0}), 1)}
    if len(lines) < 2:
        return lines.get("1")
    return Cost.model_construct(by="spec", prices=lines)


def _flat(amount: int | None) -> Cost | None:
    return None if amount is None else Cost.model_construct(per_call=amount)


def _table(prices: dict[str, Cost | None]) -> Cost:
    known = {name: price for name, price in prices.items() if name and price}
    return Cost.model_construct(by="model", unknown="refuse", prices=known)
