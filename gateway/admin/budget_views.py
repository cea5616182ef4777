"""Where the published budgets stand, for all callers or for some labels."""

import heapq
from collections import defaultdict
from typing import Any

from gateway.clock import timestamp
from gateway.labels import Labels, decode
from gateway.ledger import allowances, budgets, tracking
from gateway.ledger.budgets import BudgetStatus
from gateway.ledger.published_budgets import published_budgets, unit_of
from gateway.ledger.records import Allowance, Limit, PublishedBudgets, Scope
from gateway.ledger.transaction import Transaction
from gateway.runtime.messages import budget_json

MOST_READ = 5000  # Of the allowances of all budgets together, as callers decide how many there are.
_MOST_BUDGETS = 20
_MOST_SHOWN = 10
_SHORTEST_PACE = 60
_LONGEST_FORECAST = 10 * 365 * 86400


def all_budgets(tx: Transaction, labels: Labels | None = None) -> defaultdict[str, list[BudgetStatus]]:
    """By scope. Without `labels`, a budget with `each` shows the allowance of the calls that lack its label."""
    published = published_budgets(tx)
    tx.prefetch((Scope, f"team:{team}") for team in published.teams)
    statuses = defaultdict(list)
    for limit in published.limits:
        value = allowances.value_given(limit, known_labels(limit, labels, published), are_all=False) if labels else ""
        if value is not None:
            statuses[limit.scope_id].append(budgets.status_of(tx, limit, unit_of(limit, published), value))
    return statuses


def known_labels(limit: Limit, labels: Labels, published: PublishedBudgets) -> Labels:
    team = limit.name if limit.scope == "team" else labels.get("team")
    return {**labels, **decode(published.team_labels.get(team, "")), "team": team} if team else labels


def fullest_allowances(tx: Transaction, limits: list[Limit]) -> tuple[list[BudgetStatus], bool]:
    """A few for each of these budgets that has `each`, and whether all were looked at."""
    published, found, left = published_budgets(tx), list[BudgetStatus](), MOST_READ
    limits = [limit for limit in limits if limit.each and tx.ensure(Scope, limit.scope_id).tracked]
    is_complete = len(limits) <= _MOST_BUDGETS
    for number, limit in enumerate(limits := limits[:_MOST_BUDGETS]):
        tracked = tracking.track(tx, limit, unit := unit_of(limit, published))
        if tracked.counting:  # Its allowances still lack earlier spend.
            is_complete = False
            continue
        most = left // (len(limits) - number)
        own = tx.scan(Allowance, f"{tracked.id}/{allowances.window_of(limit, tx.now)[0]}", most)
        left, is_complete = max(left - len(own), len(limits)), is_complete and len(own) < most
        statuses = (
            budgets.status_of(tx, limit, unit, allowance.labels)
            for allowance in own
            if allowance.labels and (allowance.total.spent or allowance.total.held)
        )
        found += heapq.nsmallest(_MOST_SHOWN, statuses, key=lambda status: status.remaining)
    return found, is_complete


def with_forecast(status: BudgetStatus, now: float, first_spend: float) -> dict[str, Any]:
    """At the pace of its window so far. A budget that will reset before it runs out has no forecast."""
    shown = budget_json(status)
    if status.spent > 0 and status.remaining > 0:
        elapsed = max(now - max(status.since, first_spend), _SHORTEST_PACE)
        runs_out_at = int(now + elapsed * status.remaining / status.spent)
        if runs_out_at < (status.resets_at or now + _LONGEST_FORECAST):
            shown["runs_out_at"] = timestamp(runs_out_at)
    return shown
