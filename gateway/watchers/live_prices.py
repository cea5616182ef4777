"""Today's prices: the profile's, under the provider's live ones, under the policy's."""

import asyncio
from dataclasses import dataclass, field

from cachetools import LRUCache

from gateway.log import log
from gateway.policy.costs import Cost, describe, overlay, rows, without
from gateway.providers.api import ApiError
from gateway.providers.calls import PriceTable
from gateway.providers.protocols import HasLivePrices
from gateway.runtime.context import Context
from gateway.runtime.upstream import Upstream

_REFRESH = 300.0
_RETRY = 30.0
_RETRY_WHILE_EMPTY = 2.0


@dataclass
class LivePrices:
    table: PriceTable = field(default_factory=dict)
    due: float = 0
    failed: bool = False
    reading_task: "asyncio.Task[None] | None" = None
    upstream: Upstream | None = None  # that `merged` was made for
    merged: dict[tuple[str, str], Cost | None] = field(default_factory=dict)


class Prices:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._live: LRUCache[tuple[str, str], LivePrices] = LRUCache(200)

    def live(self, upstream: Upstream, secret: str) -> LivePrices:
        """The last good table. A stale one is read again in the background."""
        source = upstream.abilities.prices
        name = upstream.name, secret if source and source.prices_differ_by_account else ""
        live = self._live.get(name) or self._live.setdefault(name, LivePrices())
        if live.upstream is not upstream:
            if live.upstream and _price_source(live.upstream) != _price_source(upstream):
                live = self._live[name] = LivePrices()
            live.upstream, live.merged = upstream, {}
        if source and secret and not live.reading_task and live.due <= self._context.clock.now():
            live.reading_task = self._context.spawn(self._read(upstream, source, secret, live))
        return live

    async def _read(self, upstream: Upstream, source: HasLivePrices, secret: str, live: LivePrices) -> None:
        wait = _RETRY
        try:
            table = await source.read_prices(self._context.api(upstream, secret))
            if not any(rows(cost) for costs in table.values() for cost in costs.values()):
                raise ApiError("the reply holds no price")
        except ApiError as error:
            if not live.failed:
                log.warning("live prices unreadable; keeping the last ones", provider=upstream.name, cause=str(error))
            live.failed = True
            wait = _RETRY_WHILE_EMPTY if needs_live(upstream) and not live.table else _RETRY
        else:
            _update(upstream, live, table)
            live.failed, wait = False, _REFRESH
        finally:
            live.reading_task, live.due = None, self._context.clock.now() + wait


def _price_source(upstream: Upstream) -> tuple[str | None, ...]:
    return upstream.settings.profile, upstream.settings.base_url


def needs_live(upstream: Upstream) -> bool:
    """Whether the profile leaves some prices to the provider."""
    return any(cost.by and not cost.prices for cost in upstream.settings.cost_layers()[0].values())


def layers(upstream: Upstream, live: LivePrices, unit: str, operation: str) -> list[tuple[str, Cost]]:
    """Each source that has a say in a price, the last one having the most."""
    profile, policy = (
        costs.get(operation) if unit == upstream.settings.unit else None for costs in upstream.settings.cost_layers()
    )
    found = ("profile", profile), ("live", live.table.get(unit, {}).get(operation)), ("policy", policy)
    return [(source, cost) for source, cost in found if cost]


def cost_of(upstream: Upstream, live: LivePrices, unit: str, operation: str) -> Cost | None:
    if (unit, operation) not in live.merged:
        merged = None
        for _, cost in layers(upstream, live, unit, operation):
            merged = overlay(merged, cost)
        live.merged[unit, operation] = merged
    return live.merged[unit, operation]


def _update(upstream: Upstream, live: LivePrices, table: PriceTable) -> None:
    profile = upstream.settings.cost_layers()[0]
    for unit, costs in table.items():
        known = live.table.setdefault(unit, {})
        for operation, cost in costs.items():
            before = rows(profile[operation]) if operation in profile and unit == upstream.settings.unit else {}
            before |= rows(known[operation]) if operation in known else {}
            zeroed = set()
            for row, price in rows(cost).items():
                if row not in before or describe(before[row]) == describe(price):
                    continue
                change = {"provider": upstream.name, "operation": operation, "row": row, "was": describe(before[row])}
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
