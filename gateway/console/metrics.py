"""Prometheus metrics. Every label comes from the policy or from a fixed list, never from a caller."""

import os
from collections import Counter as Sums
from collections.abc import Iterable
from functools import lru_cache

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from gateway.console.overview import all_standings
from gateway.guard.call import Call
from gateway.guard.guard import Guard
from gateway.guard.journal import decision
from gateway.guard.wording import describe_limit
from gateway.ledger.book import Book
from gateway.ledger.outline import outline_of
from gateway.ledger.records import Account, Hold, TotalUsage
from gateway.ledger.replicas import policies
from gateway.ledger.unexplained import still_discovering, unexplained
from gateway.log import output
from gateway.money import ONE
from gateway.refusal import Refusal

MOST_TEAMS = 500
_MOST_ACCOUNTS = 20
_LATENCY_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2)


class Metrics:
    """Counts come from this gateway's workers. Gauges come from the ledger, so every replica shows the same."""

    def __init__(self, guard: Guard) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._guard = guard
        self._registry = registry = CollectorRegistry()
        labels = "provider", "operation", "decision", "reason"
        decisions = Counter("creditgate_decisions", "Calls, by what became of them.", labels, registry=registry)
        self._retries = Counter("creditgate_retries", "Attempts after the first.", ["provider"], registry=registry)
        latency = Histogram(
            "creditgate_added_latency_seconds",
            "A call's time in the gateway, less its time at the provider.",
            ["priced"],
            buckets=_LATENCY_BUCKETS,
            registry=registry,
        )
        dropped = Counter("creditgate_log_lines_dropped", "While standard error was not read.", registry=registry)
        output.on_drop = dropped.inc
        self._decisions = lru_cache(maxsize=4096)(decisions.labels)
        self._latency = latency.labels("false"), latency.labels("true")
        guard.journal.listeners.append(self._count)

    def _count(self, call: Call, seconds: float) -> None:
        provider = call.place.site.name
        kind = "shadowed" if call.overlooked and not call.reason else decision(call)
        self._decisions(provider, call.request.operation or "unlisted", kind, call.reason or call.overlooked).inc()
        self._latency[call.place.priced].observe(max(0, seconds - call.waited))
        if call.attempts > 1:
            self._retries.labels(provider).inc(call.attempts - 1)

    async def render(self) -> bytes:
        context = self._guard.context
        try:
            gauges = await context.ledger.read_for_console(_gauges, patience=3) if context.ledger.available else []
        except Refusal:
            gauges = []
        gauges += [
            GaugeMetricFamily("creditgate_ledger_up", "1 if the ledger can be written.", context.ledger.available),
            GaugeMetricFamily("creditgate_policy_ok", "0 while an edit is rejected.", not self._guard.reloader.fault),
        ]
        counts: Collector = self._registry
        if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
            counts = MultiProcessCollector(None)  # type: ignore[no-untyped-call]
        return generate_latest(_Snapshot([*counts.collect(), *gauges]))


class _Snapshot(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics


def _gauge(name: str, meaning: str, labels: str, values: Iterable[tuple[tuple[str, ...], float]]) -> Metric:
    gauge = GaugeMetricFamily(f"creditgate_{name}", meaning, labels=labels.split())
    for labelled, value in dict(values).items():
        gauge.add_metric(labelled, value)
    return gauge


def _gauges(book: Book) -> list[Metric]:
    named = {"", *outline_of(book).teams[:MOST_TEAMS]}
    spent: Sums[tuple[str, ...]] = Sums()
    for usage in book.scan(TotalUsage):
        team = usage.payer.team if usage.payer.team in named else "(other)"
        spent[usage.payer.provider, team, usage.unit] += usage.spent
    budgets = [
        ((own.limit.scope, own.limit.name, describe_limit(own.limit, own.unit), own.unit), own)
        for standings in all_standings(book).values()
        for own in standings
        if own.limit.scope == "provider" or own.limit.name in named
    ]
    accounts = sorted((a for a in book.scan(Account) if a.read_at), key=lambda a: -a.read_at)[:_MOST_ACCOUNTS]
    balances = [
        ((account.id, unit), balance / ONE)
        for account in accounts
        for unit, purse in account.purses.items()
        if (balance := purse.shown if purse.figure is None else purse.figure) is not None
    ]
    holds = book.scan(Hold)
    discovering = still_discovering(holds)
    excesses = [
        ((account.id, unit), excess / ONE)
        for account in accounts
        for unit, purse in account.purses.items()
        if (excess := unexplained(purse, unit, book.now, discovering=account.id in discovering)) is not None
    ]
    open_holds: Sums[tuple[str, ...]] = Sums({(state,): 0 for state in ("held", "uncertain", "job")})
    open_holds.update((hold.state,) for hold in holds if (hold.state,) in open_holds)
    live: Sums[tuple[str, ...]] = Sums({(provider,): 0 for provider in outline_of(book).units})
    live.update((hold.payer.provider,) for hold in holds if hold.state == "live")
    budget = "scope name budget unit"
    return [
        _gauge(
            "spend", "All spend so far, less refunds.", "provider team unit", ((k, v / ONE) for k, v in spent.items())
        ),
        _gauge("budget_limit", "A budget with its grants.", budget, ((k, own.allowed / ONE) for k, own in budgets)),
        _gauge("budget_remaining", "Negative if overspent.", budget, ((k, own.remaining / ONE) for k, own in budgets)),
        _gauge("balance", "What an account can spend.", "account unit", balances),
        _gauge(
            "balance_age_seconds", "Since it was read.", "account", (((a.id,), book.now - a.read_at) for a in accounts)
        ),
        _gauge(
            "unexplained", "The last day's fall in a balance beyond the ledger's charges.", "account unit", excesses
        ),
        _gauge("policies", "Different policies among the running replicas.", "", [((), len(policies(book)))]),
        _gauge("open_holds", "Charges that are not final.", "state", open_holds.items()),
        _gauge("live_sessions", "Sessions being metered.", "provider", live.items()),
    ]
