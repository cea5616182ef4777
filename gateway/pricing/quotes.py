"""From a cost and a request's fields to the most that the call can cost."""

from collections.abc import Callable

from msgspec import Struct, structs

from gateway.money import LARGEST_COST, ONE, divide_up
from gateway.policy.costs import Cost, TokenPrices, row_for, row_name, rows
from gateway.pricing.fields import ANY_ROW, Fields, as_text
from gateway.pricing.output_limits import OutputRange
from gateway.pricing.quantities import most_quantity
from gateway.pricing.tokens import Demand, bound, most_tokens, output_range
from gateway.refusal import Refusal


class Quote(Struct, frozen=True, gc=False):
    amount: int
    basis: str  # The row that it came from.
    price: Cost
    choices: dict[str, Cost]  # Every row that could apply, at today's prices.
    table: Cost  # The operation's whole cost.
    demand: Demand | None = None  # Set if a row is priced by tokens.
    input_tokens: int = 0  # The most that it can read.
    tokens: int = 0  # The most that it can read and write.
    output: OutputRange | None = None
    quantities: dict[str, int] = {}  # By row, for those with a `rate`.
    extra: "Quote | None" = None  # A second thing that the call is billed for, which `amount` includes.
    charged_on_top: int = 0  # The part of `extra` that no usage in the reply will show.
    model: str = ""  # The one that the request asks for first, where it has others to fall back on.

    @property
    def is_bound(self) -> bool:
        """Whether `amount` is the most that the call can cost, and not its price."""
        return bool(self.demand or self.price.used)


def choices(cost: Cost, fields: Fields, name: str = "") -> dict[str, Cost]:
    if cost.by is None:
        return {name: cost}
    found: dict[str, Cost] = {}
    for value in fields.all(cost.by):
        row = cost.default if value is None else str(value).lower() if isinstance(value, bool) else as_text(value)
        if row is not None and (known := row_for(cost, row)) is not None:
            found |= choices(cost.prices[known], fields, row_name(name, known))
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


def quote(cost: Cost, fields: Fields, seconds: float, read_demand: Callable[[], Demand]) -> Quote:
    """`seconds` is how much to hold of a price by the minute."""
    possible = choices(cost, fields)
    if len(possible) == 1:
        [(basis, price)] = possible.items()
        if price.rate is None and not price.per_million_tokens and not price.per_minute:
            return Quote(price.per_call or 0, basis, price, possible, cost)
    quantities: dict[str, int] = {}
    amounts: dict[str, int] = {}
    by_tokens: dict[str, TokenPrices] = {}
    for name, price in possible.items():
        if price.rate is not None:
            quantities[name] = most_quantity(price, fields)
        if price.per_million_tokens:
            by_tokens[name] = price.per_million_tokens
        amounts[name] = amount_of(price, seconds, quantities.get(name, 0))
    demand, output, bounds = read_demand() if by_tokens else None, None, {}
    if demand:
        bounds = {name: bound(demand, prices) for name, prices in by_tokens.items()}
        fixed = max(amount + (bounds[name].fixed if name in bounds else 0) for name, amount in amounts.items())
        output = output_range(demand, [(by_tokens[name], own) for name, own in bounds.items()], fixed)
        amounts |= {name: amounts[name] + own.amount for name, own in bounds.items()}
    amount, basis = max(zip(amounts.values(), amounts, strict=True))
    if amount > LARGEST_COST:
        raise Refusal("bad_request", "The request asks for more than any budget could pay for.")
    read = max(own.input_tokens for own in bounds.values()) if basis in bounds else 0
    tokens = (
        max((most_tokens(demand, by_tokens[name], own) for name, own in bounds.items()), default=0) if demand else 0
    )
    return Quote(amount, basis, possible[basis], possible, cost, demand, read, tokens, output, quantities)


def with_extra(main: Quote, extra: Quote) -> Quote:
    output = main.output and structs.replace(main.output, fixed=main.output.fixed + extra.amount)
    return structs.replace(main, amount=main.amount + extra.amount, extra=extra, output=output)


def amount_of(price: Cost, seconds: float = 0, quantity: int = 0) -> int:
    """All of a price but its tokens."""
    by_time = divide_up(price.per_minute * round(seconds * 1000), 60_000) if price.per_minute else 0
    return (price.per_call or 0) + by_time + (divide_up(price.rate * quantity, ONE) if price.rate else 0)
