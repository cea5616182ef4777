"""Today's prices: the profile's, under the provider's live ones, under the policy's."""

import asyncio
from dataclasses import dataclass, field

from cachetools import LRUCache

from gateway.guard.context import Context
from gateway.guard.rules import Site
from gateway.log import log
from gateway.money import format_amount
from gateway.policy.pricing import overlay, rows, without
from gateway.policy.schema import Cost
from gateway.providers.api import ApiError
from gateway.providers.exchange import PriceTable

_REFRESH = 300.0
_RETRY = 30.0
_RETRY_WHILE_EMPTY = 2.0


@dataclass
class Live:
    table: PriceTable = field(default_factory=dict)
    due: float = 0
    failed: bool = False
    flight: "asyncio.Task[None] | None" = None
    site: Site | None = None  # that `merged` was made for
    merged: dict[tuple[str, str], Cost | None] = field(default_factory=dict)


class Prices:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._live: LRUCache[tuple[str, str], Live] = LRUCache(200)

    def live(self, site: Site, secret: str) -> Live:
        """The last good table. A stale one is read again in the background."""
        name = site.name, secret if site.adapter.prices_differ_by_account else ""
        live = self._live.get(name) or self._live.setdefault(name, Live())
        if live.site is not site:
            if live.site and _seller(live.site) != _seller(site):
                live = self._live[name] = Live()
            live.site, live.merged = site, {}
        if site.adapter.has_prices and secret and not live.flight and live.due <= self._context.clock.now():
            live.flight = self._context.spawn(self._read(site, secret, live))
        return live

    async def _read(self, site: Site, secret: str, live: Live) -> None:
        wait = _RETRY
        try:
            table = await site.adapter.read_prices(self._context.api(site, secret))
            if not any(rows(cost) for costs in table.values() for cost in costs.values()):
                raise ApiError("the reply holds no price")
        except ApiError as error:
            if not live.failed:
                log.warning("live prices unreadable; keeping the last ones", provider=site.name, cause=str(error))
            live.failed = True
            wait = _RETRY_WHILE_EMPTY if needs_live(site) and not live.table else _RETRY
        else:
            _update(site, live, table)
            live.failed, wait = False, _REFRESH
        finally:
            live.flight, live.due = None, self._context.clock.now() + wait


def _seller(site: Site) -> tuple[str | None, ...]:
    return site.settings.profile, site.settings.base_url


def needs_live(site: Site) -> bool:
    """Whether the profile leaves some prices to the provider."""
    return any(cost.by and not cost.prices for cost in site.settings.cost_layers()[0].values())


def layers(site: Site, live: Live, unit: str, operation: str) -> list[tuple[str, Cost]]:
    """Each source that has a say in a price, the last one having the most."""
    profile, policy = (
        costs.get(operation) if unit == site.settings.unit else None for costs in site.settings.cost_layers()
    )
    found = ("profile", profile), ("live", live.table.get(unit, {}).get(operation)), ("policy", policy)
    return [(source, cost) for source, cost in found if cost]


def cost_of(site: Site, live: Live, unit: str, operation: str) -> Cost | None:
    if (unit, operation) not in live.merged:
        merged = None
        for _, cost in layers(site, live, unit, operation):
            merged = overlay(merged, cost)
        live.merged[unit, operation] = merged
    return live.merged[unit, operation]


def _update(site: Site, live: Live, table: PriceTable) -> None:
    profile = site.settings.cost_layers()[0]
    for unit, costs in table.items():
        known = live.table.setdefault(unit, {})
        for operation, cost in costs.items():
            before = rows(profile[operation]) if operation in profile and unit == site.settings.unit else {}
            before |= rows(known[operation]) if operation in known else {}
            zeroed = set()
            for row, price in rows(cost).items():
                if row not in before or describe(before[row]) == describe(price):
                    continue
                change = {"provider": site.name, "operation": operation, "row": row, "was": describe(before[row])}
                if _is_zero(price):
                    log.warning("ignored a live price of zero", **change)
                    zeroed.add(row)
                else:
                    log.info("price changed", **change, now=describe(price))
            if rest := without(cost, zeroed) if zeroed else cost:
                known[operation] = overlay(known.get(operation), rest)
    live.merged = {}


def _is_zero(price: Cost) -> bool:
    rates = price.per_million_tokens
    return not (price.per_call or price.per_minute or (rates and (rates.input or rates.output)))


def describe(price: Cost) -> str:
    parts = [] if price.per_call is None else [format_amount(price.per_call)]
    if price.per_minute is not None:
        parts.append(f"{format_amount(price.per_minute)} a minute")
    if rates := price.per_million_tokens:
        parts.append(f"{format_amount(rates.input)} in, {format_amount(rates.output)} out, a million tokens")
    return " + ".join(parts)
