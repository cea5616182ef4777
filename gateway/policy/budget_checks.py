"""Faults of a budget, of its unit and of its labels."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import lru_cache

from gateway import labels
from gateway.money import CALLS, ONE, TOKENS, USD, Quantity
from gateway.policy.costs import is_free
from gateway.policy.schema import Budget, Provider
from gateway.policy.source import Place
from gateway.policy.suggestions import suggestion

Faults = Iterator[tuple[Place, str]]

_MOST_EACH = 4


def under(place: Place, faults: Faults) -> Faults:
    return (((*place, *inner), cause) for inner, cause in faults)


def budget_faults(budget: Budget, providers: dict[str, Provider]) -> Faults:
    if budget.provider is not None:
        if budget.provider not in providers:
            yield ("provider",), f"no provider is called `{budget.provider}`{suggestion(budget.provider, providers)}"
            return
        providers = {budget.provider: providers[budget.provider]}
    if "billing_day" in budget.model_fields_set and budget.per != "month":
        yield ("billing_day",), "only a monthly budget has a billing day"
    yield from under(("operations",), pattern_faults(budget.operations, providers, priced=True))
    if budget.rolling and budget.timezone:
        yield ("timezone",), "a rolling window has no time zone"
    if len({*budget.each}) > _MOST_EACH:
        yield ("each",), f"name at most {_MOST_EACH} labels"
    yield from under(("where",), _where_faults(budget, providers))
    if budget.limit.unit == TOKENS and all(provider.unit != TOKENS for provider in providers.values()):
        yield from under(("limit",), _token_faults(budget, providers))
    elif len(providers) > 1 and budget.limit.unit not in (USD, CALLS):
        yield ("limit",), "with several providers, a budget names its `provider` or is in USD"
    else:
        covered = {name: provider for name, provider in providers.items() if covers(budget, provider)}
        yield from under(("limit",), unit_faults(budget.limit, covered or providers))


def _where_faults(budget: Budget, providers: dict[str, Provider]) -> Faults:
    for name, patterns in budget.where.items():
        try:
            labels.check_name(name)
        except ValueError as error:
            yield (name,), str(error)
        if not (patterns and all(patterns)):
            yield (name,), "this has no value; `*` matches any"
        elif name == "operation":
            yield from under((name,), pattern_faults(patterns, providers, priced=True))
        elif name == "provider" and (odd := [own for own in patterns if not _matching(own, tuple(providers))]):
            yield (name,), f"`{odd[0]}` matches no provider{suggestion(odd[0], providers)}"


def label_faults(own: dict[str, str]) -> Faults:
    for count, (name, value) in enumerate(own.items(), 1):
        try:
            labels.checked(list(own.items())[:count] if count == labels.MOST + 1 else [(name, value)])
        except ValueError as error:
            yield (name,), str(error)
        if not value:
            yield (name,), "this has no value"


def _token_faults(budget: Budget, providers: dict[str, Provider]) -> Faults:
    if budget.limit.amount % ONE:
        yield (), "tokens come in whole numbers"
    if not any(provider.counts_tokens and covers(budget, provider) for provider in providers.values()):
        yield (), "nothing that this budget covers is priced by the token, so it would count nothing"


def covers(budget: Budget, provider: Provider) -> bool:
    return any(_matching(pattern, tuple(provider.operations)) for pattern in budget.operations or ["*"])


@lru_cache(maxsize=1024)  # thousands of teams repeat a few patterns
def _matching(pattern: str, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if fnmatchcase(name, pattern)]


def unit_faults(quantity: Quantity, providers: dict[str, Provider]) -> Faults:
    units = {provider.unit for provider in providers.values()}
    units |= {provider.subscription_unit for provider in providers.values() if provider.subscription_unit}
    if quantity.unit == CALLS:
        if quantity.amount % ONE:
            yield (), "calls come in whole numbers"
    elif quantity.unit == USD:
        for name, provider in providers.items():
            if provider.unit != USD and not provider.usd_per_unit:
                yield (), f"this is in USD, but {name} has no price in USD; set providers.{name}.usd_per_unit"
    elif quantity.unit is not None and quantity.unit not in units:
        yield (), f"unknown unit `{quantity.unit}`; use {', '.join(sorted(units | {USD}))} or calls"


def pattern_faults(patterns: list[str], providers: dict[str, Provider], *, priced: bool) -> Faults:
    listed = [provider.operations for provider in providers.values()]
    for index, pattern in enumerate(patterns):
        matched = [operations[name] for operations in listed for name in _matching(pattern, tuple(operations))]
        if not matched:
            names = [name for operations in listed for name in operations]
            yield (index,), f"`{pattern}` matches no operation{suggestion(pattern, names)}"
        elif priced and all(is_free(operation.cost) for operation in matched):
            yield (index,), f"`{pattern}` matches only free operations, which no budget counts"
