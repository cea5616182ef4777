"""Price tables: their rows, and how one is laid over another."""

from gateway.money import format_amount
from gateway.policy.schema import Cost


def is_free(cost: Cost | None) -> bool:
    return cost is None or (cost.per_call == 0 and cost.per_million_tokens is None)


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


def field_names(cost: Cost) -> set[str]:
    """The request fields that pick a table's rows."""
    return {cost.by}.union(*map(field_names, cost.prices.values())) if cost.by else set()


def describe(price: Cost) -> str:
    parts = [] if price.per_call is None else [format_amount(price.per_call)]
    if price.per_minute is not None:
        parts.append(f"{format_amount(price.per_minute)} a minute")
    if rates := price.per_million_tokens:
        parts.append(f"{format_amount(rates.input)} in, {format_amount(rates.output)} out, a million tokens")
    return " + ".join(parts)
