"""Prometheus metrics. Every label comes from the policy or from a fixed list, never from a caller."""

import os
from collections import Counter as Sums
from collections.abc import Iterable
from functools import lru_cache

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from gateway.admin.budget_views import all_budgets
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Account
from gateway.ledger.replicas import policies
from gateway.ledger.scopes import renamed
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.unexplained import still_discovering, unexplained
from gateway.ledger.windows import FOREVER
from gateway.log import output
from gateway.money import ONE
from gateway.pipeline.services import Services
from gateway.pipeline.values import Decision
from gateway.refusal import Refusal
from gateway.runtime.messages import describe_limit

MOST_TEAMS = 500
_MOST_ACCOUNTS = 20
_LATENCY_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2)


class Metrics:
    """Counts come from this gateway's workers. Gauges come from the ledger, so every replica shows the same."""

    def __init__(self, services: Services) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._services = services
        self._registry = registry = CollectorRegistry()
        labels = "provider", "operation", "decision", "reason"
        decisions = Counter("creditgate_decisions", "Calls, by what became of them.", labels, registry=registry)
        self._retries = Counter("creditgate_retries", "Attempts after the first.", ["provider"], registry=registry)
        self._above_hold = Counter(
            "creditgate_above_hold", "What calls cost beyond their holds.", ["provider", "unit"], registry=registry
        )
        for name, upstream in services.context.policy.upstreams.items():
            self._above_hold.labels(name, upstream.settings.unit)  # An alert can see a rise only from zero.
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
        services.decisions.listeners.append(self._count)

    def _count(self, finished: list[tuple[Decision, float]]) -> None:
        counts: dict[tuple[str, ...], int] = {}
        for decision, seconds in finished:
            call, charge = decision.call, decision.charge
            provider, would_refuse = call.route.upstream.name, charge.would_refuse if charge else ""
            kind = "shadowed" if would_refuse and not decision.reason else decision.kind
            series = provider, call.operation or "unlisted", kind, decision.reason or would_refuse
            counts[series] = counts.get(series, 0) + 1
            self._latency[call.route.priced].observe(max(0, seconds - decision.waited))
            if charge and charge.above_hold:
                self._above_hold.labels(provider, charge.unit).inc(charge.above_hold / ONE)
            if decision.attempts > 1:
                self._retries.labels(provider).inc(decision.attempts - 1)
        for labels, count in counts.items():
            self._decisions(*labels).inc(count)

    async def render(self) -> bytes:
        context = self._services.context
        self._services.decisions.flush()
        try:
            gauges = await context.ledger.read_for_admin(_gauges, patience=3) if context.ledger.available else []
        except Refusal:
            gauges = []
        gauges += [
            GaugeMetricFamily("creditgate_ledger_up", "1 if the ledger can be written.", context.ledger.available),
            GaugeMetricFamily(
                "creditgate_policy_ok", "0 while an edit is rejected.", not self._services.reloader.fault
            ),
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


def _gauges(tx: Transaction) -> list[Metric]:
    named = {"", *published_budgets(tx).teams[:MOST_TEAMS]}
    spent: Sums[tuple[str, ...]] = Sums()
    for row in usage.sums(tx.store, 0, FOREVER, ("team",)):
        team = renamed(tx).get(row.team, row.team)
        spent[row.provider, team if team in named else "(other)", row.unit] += row.spent
    budgets = [
        ((own.limit.scope, own.limit.name, describe_limit(own.limit, own.unit), own.unit), own)
        for statuses in all_budgets(tx).values()
        for own in statuses
        if not own.limit.each and (own.limit.scope != "team" or own.limit.name in named)
    ]
    accounts = sorted((a for a in tx.scan(Account) if a.read_at), key=lambda a: -a.read_at)[:_MOST_ACCOUNTS]
    balances = [
        ((account.id, unit), balance / ONE)
        for account in accounts
        for unit, funds in account.funds.items()
        if (balance := funds.shown if funds.figure is None else funds.figure) is not None
    ]
    holds = tx.watched_holds()
    discovering = still_discovering(holds)
    excesses = [
        ((account.id, unit), excess / ONE)
        for account in accounts
        for unit, funds in account.funds.items()
        if (excess := unexplained(funds, unit, tx.now, discovering=account.id in discovering)) is not None
    ]
    open_holds: Sums[tuple[str, ...]] = Sums({(state,): 0 for state in ("held", "uncertain", "job")})
    open_holds.update((hold.state,) for hold in holds if (hold.state,) in open_holds)
    open_holds["uncertain",] += tx.dormant_holds(0)[1]
    live: Sums[tuple[str, ...]] = Sums({(provider,): 0 for provider in published_budgets(tx).units})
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
            "balance_age_seconds", "Since it was read.", "account", (((a.id,), tx.now - a.read_at) for a in accounts)
        ),
        _gauge(
            "unexplained", "The last day's fall in a balance beyond the ledger's charges.", "account unit", excesses
        ),
        _gauge("policies", "Different policies among the running replicas.", "", [((), len(policies(tx)))]),
        _gauge("open_holds", "Charges that are not final.", "state", open_holds.items()),
        _gauge("live_sessions", "Sessions being metered.", "provider", live.items()),
    ]
