"""The totals of plain budgets, which are by the calendar and know nothing of labels. Each is in its scope's record.

The first budget to need a total works it out from the usage sums. From then on every entry keeps it up to date, whether
or not a policy still mentions it. So editing a policy neither resets nor misses any spend.
"""

from functools import partial

from msgspec import structs

from gateway.ledger.optimistic import CommitFirst
from gateway.ledger.records import Limit, Scope, WindowTotal
from gateway.ledger.scopes import columns_of, scope_of, unsaved_entries
from gateway.ledger.stores import usage
from gateway.ledger.totals import add_entry
from gateway.ledger.transaction import Transaction, transaction
from gateway.ledger.windows import window


def total_in(tx: Transaction, scope: Scope, limit: Limit, unit: str, at: float) -> WindowTotal:
    start, end = window(limit.per, limit.timezone, limit.billing_day, at)
    for total in scope.totals:
        same_window = total.start == start and total.end == end
        if same_window and (total.unit, total.provider, total.operations) == (unit, limit.provider, limit.operations):
            break
    else:
        total = WindowTotal(unit, start, end, limit.provider, limit.operations)
        total.uncounted = bool(scope.latest) and scope.latest >= start
        _include(tx, scope, total)
    if total.uncounted:
        if tx.is_optimistic:
            raise CommitFirst(partial(_count_in_two_commits, limit=limit, blank=blank_of(total)))
        total.spent, total.held, total.uncounted = 0, 0, False
        recount(tx, scope.id, total)
        tx.put(scope)
    return total


def blank_of(total: WindowTotal) -> WindowTotal:
    return structs.replace(total, spent=0, held=0, uncounted=True)


def same_total(scope: Scope, total: WindowTotal) -> WindowTotal | None:
    names = "unit", "start", "end", "provider", "operations"
    return next(
        (own for own in scope.totals if all(getattr(own, name) == getattr(total, name) for name in names)), None
    )


def _include(tx: Transaction, scope: Scope, total: WindowTotal) -> None:
    scope.totals = [other for other in scope.totals if other.end > tx.now] + [total]
    tx.put(scope)


def _count_in_two_commits(tx: Transaction, limit: Limit, blank: WindowTotal) -> None:
    """Once a total is stored, every replica adds to it. What it lacks can then be read at any one moment."""
    scope, _ = scope_of(tx, limit)  # Another replica may have just renamed its team.
    if (total := same_total(scope, blank)) is None:
        _include(tx, scope, blank_of(blank))
    elif total.uncounted:
        with transaction(tx.store, write=False) as snapshot:
            recount(snapshot, scope.id, whole := blank_of(blank))
            so_far = same_total(snapshot.ensure(Scope, scope.id), blank) or total
        total.spent, total.held = total.spent + whole.spent - so_far.spent, total.held + whole.held - so_far.held
        total.uncounted = False
        tx.put(scope)


def recount(tx: Transaction, scope_id: str, total: WindowTotal) -> None:
    """Add to a blank total all that it covers."""
    stored = usage.sums(tx.store, total.start, total.end, ("operation",), step=0, **columns_of(tx, scope_id))
    for entry in stored + unsaved_entries(tx, scope_id):
        add_entry(total, entry, tx.now)
