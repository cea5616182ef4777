"""From what a reply says was used to what the call cost."""

from typing import Any

from gateway.documents import dig
from gateway.money import LARGEST_COST, read_cost, read_seconds
from gateway.pricing.quotes import Quote, amount_of
from gateway.pricing.rates import STANDARD, cost_at, rate_card, tier_name
from gateway.pricing.reply_details import NO_DETAILS, Details
from gateway.pricing.token_counts import with_iterations
from gateway.pricing.tokens import Demand


def cost_of_usage(
    quote: Quote, usage: dict[str, Any], details: Details = NO_DETAILS, model: str = "", document: Any = None
) -> int | None:
    """At the model that answered. If that is not clear, at the dearest that could have. None if it cannot be read."""
    possible = {model: quote.choices[model]} if model in quote.choices else quote.choices
    costs = [_cost(quote, row, usage, details, document) for row in possible]
    known = {cost for cost in costs if cost is not None}
    is_flat = not any(price.per_million_tokens or price.rate for price in possible.values())
    return (
        None
        if None in costs or max(known) > LARGEST_COST or (is_flat and len(known) > 1)
        else max(known) + quote.charged_on_top
    )


def _cost(quote: Quote, row: str, usage: dict[str, Any], details: Details, document: Any) -> int | None:
    price, demand = quote.choices[row], quote.demand
    seconds = read_seconds(usage.get("seconds")) if price.per_minute else 0
    quantity = read_cost(reply_field(document, usage, price.used)) if price.used else quote.quantities.get(row, 0)
    tokens: int | None = 0
    if price.per_million_tokens and demand:
        card, long_cache = rate_card(price.per_million_tokens, demand.vendor), "cache_write_long" in demand.input_kinds
        counts = with_iterations(usage, writes=bool(price.per_million_tokens.output), long_cache=long_cache)
        tokens = (
            None
            if counts is None
            else cost_at(card, billed_tier(demand, details), counts | details.searches, demand.percent)
        )
    return (
        None if seconds is None or quantity is None or tokens is None else amount_of(price, seconds, quantity) + tokens
    )


def billed_tier(demand: Demand, details: Details) -> str:
    """The reply's tier counts, as it can differ from the request's."""
    if details.tier not in ("", "auto"):
        return tier_name(details.tier)
    return demand.tiers[0] or STANDARD if len(demand.tiers) == 1 else ""


def reply_field(document: Any, usage: dict[str, Any], path: str) -> Any:
    """A stream has no document, but its `usage` is gathered."""
    return dig(document or {"usage": usage}, *path.split("."))
