"""Running totals by scope and window.

A total is a sum of entries. The first budget to need one works it out from the usage sums. From then on every entry
keeps it up to date, whether or not a policy still mentions it. So editing a policy neither resets nor misses any spend.
"""

from collections import Counter
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from typing import Any

from msgspec import Struct, structs

from gateway.ledger.keys import FROM_POLICY
from gateway.ledger.optimistic import CommitFirst
from gateway.ledger.records import Entry, Hold, Key, Limit, Notice, Payer, Scope, WindowTotal, digest
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction, transaction
from gateway.ledger.windows import FOREVER, window
from gateway.money import CALLS, ONE, USD, Quantity, divide_up, format_amount

_WARN_AT = (80, 100)
_NOTICE_LIFETIME = 86400


class Limits(Struct, frozen=True):
    """Everything that limits one caller at one provider."""

    budgets: tuple[Limit, ...] = ()
    keep: int = 0
    ignores_balance: bool = False
    max_cost: Quantity | None = None
    team_sessions: int | None = None
    provider_sessions: int | None = None
    session_length: float | None = None
    shadow: bool = False


class BudgetStatus(Struct, gc=False):
    """Where a budget stands."""

    limit: Limit
    unit: str
    allowed: int  # the limit plus grants
    spent: int
    held: int
    remaining: int  # negative once overspent
    resets_at: int | None


def scope_ids(payer: Payer | Entry) -> tuple[str, ...]:
    return _scope_ids(payer.provider, payer.team, payer.key)


@lru_cache(maxsize=16384)
def _scope_ids(provider: str, team: str, key: str) -> tuple[str, ...]:
    ids = f"provider:{provider}", f"team:{team}", f"key:{key}"
    return ids[:1] if not team else ids if key and not key.startswith(FROM_POLICY) else ids[:2]


def covers(budget: Limit | WindowTotal, provider: str, operation: str) -> bool:
    return budget.provider in (None, provider) and (
        not budget.operations or any(fnmatchcase(operation, pattern) for pattern in budget.operations)
    )


def weight(unit: str, charge: Hold | Entry) -> int:
    """What one unit of a charge counts for in a total kept in `unit`."""
    return ONE if unit == charge.unit else charge.usd_rate if unit == USD else 0


def total_for(tx: Transaction, limit: Limit, unit: str, at: float) -> WindowTotal:
    start, end = window(limit.per, limit.timezone, limit.billing_day, at)
    scope = tx.ensure(Scope, f"{limit.scope}:{limit.name}")
    for total in scope.totals:
        same_window = total.start == start and total.end == end and not total.uncounted
        if same_window and (total.unit, total.provider, total.operations) == (unit, limit.provider, limit.operations):
            return total
    total = WindowTotal(unit, start, end, limit.provider, limit.operations)
    if scope.latest and scope.latest >= start:
        if tx.is_optimistic:
            raise CommitFirst(partial(_count_in_two_commits, scope_id=scope.id, blank=total))
        recount(tx, scope.id, total)
    _include(tx, scope, total)
    return total


def _include(tx: Transaction, scope: Scope, total: WindowTotal) -> None:
    scope.totals = [other for other in scope.totals if other.end > tx.now and not _is_same(other, total)] + [total]
    tx.put(scope)


def _is_same(one: WindowTotal, other: WindowTotal) -> bool:
    return all(
        getattr(one, name) == getattr(other, name) for name in ("unit", "start", "end", "provider", "operations")
    )


def _count_in_two_commits(tx: Transaction, scope_id: str, blank: WindowTotal) -> None:
    """Once a total is stored, every replica adds to it. What it lacks can then be read at any one moment."""
    scope = tx.ensure(Scope, scope_id)
    total = next((total for total in scope.totals if _is_same(total, blank)), None)
    if total is None:
        _include(tx, scope, structs.replace(blank, uncounted=True))
    elif total.uncounted:
        with transaction(tx.store, write=False) as snapshot:
            recount(snapshot, scope_id, whole := structs.replace(blank))
            so_far = next((own for own in snapshot.ensure(Scope, scope_id).totals if _is_same(own, blank)), total)
        total.spent, total.held = total.spent + whole.spent - so_far.spent, total.held + whole.held - so_far.held
        total.uncounted = False
        tx.put(scope)


def recount(tx: Transaction, scope_id: str, total: WindowTotal) -> None:
    """Add to a blank total all that it covers."""
    column, _, name = scope_id.partition(":")
    unsaved = [entry for entry in tx.entries if getattr(entry, column) == name]
    key = tx.get(Key, name) if column == "key" else None
    whose = {column: name} | ({"team": key.team} if key else {})  # The sums are indexed by team.
    for entry in usage.sums(tx.store, total.start, total.end, ("operation",), step=0, **whose) + unsaved:
        _add(total, entry)


def status_of(tx: Transaction, limit: Limit, own_unit: str) -> BudgetStatus:
    total = total_for(tx, limit, limit.unit or own_unit, tx.now)
    allowed = limit.amount + total.granted
    spent, held = divide_up(total.spent, ONE), divide_up(total.held, ONE)
    return BudgetStatus(limit, total.unit, allowed, spent, held, allowed - spent - held, resets_at(total))


def resets_at(total: WindowTotal) -> int | None:
    return None if total.end == FOREVER else total.end


def append(
    tx: Transaction,
    hold: Hold,
    kind: str,
    *,
    held: int = 0,
    spent: int = 0,
    calls: int = 0,
    at: float = 0,
    note: str = "",
) -> None:
    """Write an entry, and count it in every total that covers it."""
    payer = hold.payer
    at = at or hold.at
    entry = Entry(
        hold.id, kind, at, tx.now, payer.provider, payer.account, payer.team, payer.key,
        hold.operation, hold.unit, hold.usd_rate, held, spent, calls, note,
    )  # fmt: skip
    tx.entries.append(entry)
    for id in scope_ids(payer):
        scope = tx.ensure(Scope, id)
        if at // 60 * 60 > scope.latest:
            scope.latest = at // 60 * 60
        for total in scope.totals:
            _add(total, entry)
            if total.limit and total.spent * 100 >= total.limit * ONE * _WARN_AT[0]:
                warn(tx, id, total, total.spent * 100 // (total.limit * ONE))
            if tx.is_optimistic and spent and total.limit and total.warned < _WARN_AT[-1]:
                next_notice = min(percent for percent in _WARN_AT if percent > total.warned) * total.limit * ONE // 100
                tx.relies_on(total, ("spent",), rise=next_notice - total.spent - 1)
        tx.put(scope)


def take_back(tx: Transaction, hold: Hold, amount: int, note: str) -> None:
    """Lower a charge in the windows that it was made in, the latest first."""
    charged: Counter[float] = Counter()
    for entry in tx.history(hold.id) if amount > 0 else ():
        charged[entry.at] += entry.spent
    for at in sorted(charged, reverse=True):
        if (part := min(charged[at], amount)) > 0:
            append(tx, hold, "adjust", spent=-part, at=at, note=note)
            amount -= part


def _add(total: WindowTotal, entry: Entry) -> None:
    if not (total.start <= entry.at < total.end and covers(total, entry.provider, entry.operation)):
        return
    if total.unit == CALLS:
        total.spent += entry.calls * ONE * ONE
    else:
        factor = weight(total.unit, entry)
        total.held += entry.held * factor
        total.spent += entry.spent * factor


def warn(tx: Transaction, scope_id: str, total: WindowTotal, percent: int) -> None:
    """Give notice of each threshold passed, once a window."""
    for threshold in _WARN_AT:
        if total.warned < threshold <= percent:
            total.warned = threshold
            tx.put(tx.ensure(Scope, scope_id))
            who = scope_id.replace(":", " ", 1)
            spent, limit = format_amount(divide_up(total.spent, ONE)), format_amount(total.limit)
            text = f"{who} has reached {threshold}% of a budget: {spent} of {limit} {total.unit} spent."
            once = f"{scope_id} {total.unit} {total.start} {total.end} {total.provider} {total.operations}"
            notify(tx, f"budget_{threshold}", once, text, scope=scope_id, spent=spent, limit=limit, unit=total.unit)


def notice_of(tx: Transaction, event: str, once: str) -> Notice | None:
    return tx.get(Notice, _notice_id(event, once))


def notify(tx: Transaction, event: str, once: str, text: str, **details: Any) -> None:
    """Queue a notice, unless there has been one for this `event` and `once` within a day."""
    if notice_of(tx, event, once) is None:
        id, expires = _notice_id(event, once), tx.now + _NOTICE_LIFETIME
        tx.put(Notice(id=id, event=event, text=text, at=tx.now, details=details, expires=expires))


def _notice_id(event: str, once: str) -> str:
    return digest(event, once)[:24]
