"""From a cost and a request's fields to the most that the call can cost."""

from collections.abc import Callable

from msgspec import Struct, structs

from gateway.money import LARGEST_COST, divide_up
from gateway.policy.costs import row_name, rows
from gateway.policy.schema import Cost, TokenPrices
from gateway.pricing.fields import ANY_ROW, Fields, as_text
from gateway.refusal import Refusal

TokenCount = Callable[[TokenPrices], tuple[int, int]]  # the most input and output tokens at one model


class Quote(Struct, frozen=True, gc=False):
    amount: int
    basis: str  # the row that it came from
    price: Cost
    choices: dict[str, Cost]  # every row that could apply, at today's prices
    table: Cost  # the operation's whole cost
    input_tokens: int = 0  # the most that it can read
    extra: "Quote | None" = None  # a second thing that the call is billed for, which `amount` includes
    model: str = ""  # the one that the request asks for first, where it has others to fall back on


def choices(cost: Cost, fields: Fields, name: str = "") -> dict[str, Cost]:
    if cost.by is None:
        return {name: cost}
    found: dict[str, Cost] = {}
    for value in fields.all(cost.by):
        row = cost.default if value is None else str(value).lower() if isinstance(value, bool) else as_text(value)
        if row in cost.prices:
            found |= choices(cost.prices[row], fields, row_name(name, row))
        elif cost.prices and (cost.unknown == "highest" or value is ANY_ROW):
            found |= rows(cost, name)
        elif not row:
            raise Refusal("bad_request", f"The request names no readable `{cost.by}`, so it cannot be priced.")
        else:
            raise Refusal(
                "denied",
                f"No price is known for the {cost.by} that this request names or falls back on, so it is refused. "
                "Give it one under the operation's `cost.prices` in the gateway's policy.",
                field=cost.by,
                value=row[:100],
            )
    return found


def quote(cost: Cost, fields: Fields, seconds: float, tokens: TokenCount) -> Quote:
    """`seconds` is how much to hold of a price by the minute."""
    possible = choices(cost, fields)
    amount, basis = max((amount_of(price, seconds, tokens), name) for name, price in possible.items())
    if amount > LARGEST_COST:
        raise Refusal("bad_request", "The request asks for more than any budget could pay for.")
    rates = possible[basis].per_million_tokens
    return Quote(amount, basis, possible[basis], possible, cost, tokens(rates)[0] if rates else 0)


def with_extra(main: Quote, extra: Quote) -> Quote:
    return structs.replace(main, amount=main.amount + extra.amount, extra=extra)


def amount_of(price: Cost, seconds: float, tokens: TokenCount) -> int:
    amount = (price.per_call or 0) + divide_up((price.per_minute or 0) * round(seconds * 1000), 60_000)
    if rates := price.per_million_tokens:
        read, written = tokens(rates)
        amount += divide_up(read * rates.input + written * rates.output, 1_000_000)
    return amount
