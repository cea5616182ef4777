"""Prices and price tables: their shape, their rows, and how one is laid over another."""

from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gateway.money import format_amount, parse_amount
from gateway.policy.section import Section, mapping_of
from gateway.policy.values import Amount, Count, Named, Price, Some, Text, choice


class TokenRates(Section):
    """Each is for a million tokens."""

    input: Price
    output: Price = 0
    cache_read: Price | None = None
    cache_write: Price | None = None
    cache_write_long: Price | None = Field(default=None, description="For a cache that lasts an hour or more.")
    audio_input: Price | None = None
    audio_cache_read: Price | None = None
    audio_output: Price | None = None
    image_input: Price | None = None
    image_output: Price | None = None
    video_input: Price | None = None
    video_output: Price | None = None


class LongContext(TokenRates):
    above: Count = Field(description="A call with more input tokens than this is billed at these rates throughout.")


class Tier(TokenRates):
    long_context: LongContext | None = None


class TokenPrices(Tier):
    context: Count | None = Field(default=None, description="The most input tokens that the model takes.")
    max_output: Count | None = Field(default=None, description="The most output tokens that the model writes.")
    tiers: Named[Tier] = {}
    per_thousand_searches: Price | None = None
    per_thousand_file_searches: Price | None = None

    def __hash__(self) -> int:
        return id(self)  # It never changes, so what is worked out from it can be cached.


class Cost(Section):
    """A price, or a table of prices keyed by a request field."""

    per_call: Price | None = None
    per_minute: Price | None = None
    per_million_tokens: TokenPrices | None = None
    rate: Price | None = Field(default=None, description="The price of one of what `times`, `most` and `used` count.")
    times: Some[Text] = Field(default=[], description="The request field with the quantity. Several are multiplied.")
    most: Amount | None = Field(default=None, description="The largest quantity that one call can use.")
    used: Text | None = Field(default=None, description="The reply's field with the quantity that was used.")
    by: Text | None = Field(default=None, description="The request field that picks a row of `prices`.")
    prices: dict[str, "CostOrNumber"] = {}
    default: Text | None = Field(default=None, description="The row, or the quantity, for a request without the field.")
    unknown: Annotated[Literal["highest", "refuse"], choice("highest", "refuse")] = "highest"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.rate is None and (self.times or self.used or self.most is not None):
            raise ValueError("`times`, `most` and `used` go with a `rate`")
        per_use = (self.per_call, self.per_million_tokens, self.rate) != (None, None, None)
        if per_use + (self.per_minute is not None) + (self.by is not None) != 1 or (self.prices and not self.by):
            raise ValueError(
                "a cost is a number, or has `per_minute`, `per_million_tokens`, `rate`, or `by` with `prices`"
            )
        if self.rate is not None and not self.times and self.most is None:
            raise ValueError("a `rate` needs `times` or `most`, to tell how much to hold")
        if self.rate is not None and self.default is not None:
            try:
                default = parse_amount(self.default)
            except ValueError as error:
                raise ValueError(f"beside a `rate`, `default` is a quantity: {error}") from None
            if self.most is not None and default > self.most:
                raise ValueError("`default` is more than `most`")
        return self


def _bare_price(given: Any) -> Any:
    return mapping_of(per_call=given) if isinstance(given, str) else given


CostOrNumber = Annotated[Cost, BeforeValidator(_bare_price, json_schema_input_type=Cost | Price)]
Cost.model_rebuild()


def is_free(cost: Cost | None) -> bool:
    return cost is None or (cost.per_call == 0 and cost.per_million_tokens is None and cost.rate is None)


def overlay(base: Cost | None, over: Cost) -> Cost:
    """A table over one keyed by the same field replaces only the rows that it names."""
    if base is None or base.by is None or base.by != over.by:
        return over
    rows = base.prices | {name: overlay(base.prices.get(name), row) for name, row in over.prices.items()}
    return base.model_copy(update={name: getattr(over, name) for name in over.model_fields_set} | {"prices": rows})


def rows(cost: Cost, name: str = "") -> dict[str, Cost]:
    """Every price in a table, however deep."""
    if cost.by is None:
        return {name: cost}
    return {key: price for row, inner in cost.prices.items() for key, price in rows(inner, row_name(name, row)).items()}


def without(cost: Cost, dropped: set[str], name: str = "") -> Cost | None:
    """A cost less some of its `rows`. None if nothing is left."""
    if cost.by is None:
        return None if name in dropped else cost
    kept = {row: rest for row, inner in cost.prices.items() if (rest := without(inner, dropped, row_name(name, row)))}
    return cost.model_copy(update={"prices": kept}) if kept else None


def row_name(outer: str, row: str) -> str:
    return f"{outer} {row}" if outer else row


def row_for(cost: Cost, value: str) -> str | None:
    """An exact name wins, and then the pattern that spells out the most."""
    if value in cost.prices:
        return value
    patterns = [name for name in cost.prices if "*" in name and value and fnmatchcase(value, name)]
    return max(patterns, key=lambda name: len(name.replace("*", "")), default=None)


def field_names(cost: Cost) -> set[str]:
    """The request fields that a cost reads."""
    if cost.by:
        return {cost.by}.union(*map(field_names, cost.prices.values()))
    return {name + ending for name in cost.times for ending in ("", ".length")}


def describe(price: Cost) -> str:
    parts = [] if price.per_call is None else [format_amount(price.per_call)]
    if price.per_minute is not None:
        parts.append(f"{format_amount(price.per_minute)} a minute")
    if price.rate is not None:
        parts.append(f"{format_amount(price.rate)} times {' times '.join(price.times) or price.used or 'the most'}")
    if rates := price.per_million_tokens:
        parts.append(f"{format_amount(rates.input)} in, {format_amount(rates.output)} out, a million tokens")
    return " + ".join(parts)
