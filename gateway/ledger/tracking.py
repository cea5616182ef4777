"""Starts to track a budget, and counts in what was spent before that.

Once a budget is tracked, every replica adds to its allowances. What they lack is then the same at any moment, so it
can be read in one snapshot and added a page at a time, beside traffic.
"""

from functools import partial

from gateway.ledger import allowances, totals
from gateway.ledger.differences import Difference, differences
from gateway.ledger.optimistic import CommitFirst
from gateway.ledger.records import Allowance, Limit, Scope, TrackedBudget, new_id
from gateway.ledger.scopes import SHARED, scope_of
from gateway.ledger.transaction import Transaction, transaction

_DAY = 86400


def tracked_in(tx: Transaction, scope: Scope, limit: Limit, unit: str, value: str | None = None) -> TrackedBudget:
    """The budget, with its allowance for `value` counted.

    A gateway counts its policy's budgets before it applies them, so a call seldom has to do that here.
    """
    if not (tracked := _track_in(tx, scope, limit, unit)).counting:
        return tracked
    if tx.is_optimistic:
        raise CommitFirst(partial(_count_in_two_commits, limit=limit, unit=unit))
    if tx.is_snapshot:  # It saves nothing, so the other allowances would only take up memory.
        add_differences(tx, tracked, [own for own in differences(tx, tracked) if own.value == value])
    else:
        _count_at_once(tx, tx, tracked)
    return tracked


def track(tx: Transaction, limit: Limit, unit: str) -> TrackedBudget:
    return _track_in(tx, *scope_of(tx, limit), unit)


def _track_in(tx: Transaction, scope: Scope, limit: Limit, unit: str) -> TrackedBudget:
    id, kept = allowances.definition(limit, unit)
    end = tx.now + kept.rolling if kept.rolling else allowances.window_of(kept, tx.now)[1]
    if (tracked := find(scope, kept)) is None:
        id = f"{id}.{scope.moves}" if scope.moves else id
        tracked = TrackedBudget(id, kept, 0, new_id() if _has_earlier_spend(tx, scope, kept) else "")
        scope.tracked = [*scope.tracked, tracked]
    if tracked.until < end:
        tracked.until = end + _DAY
        tx.put(scope)
    return tracked


def needs_counting(tx: Transaction, limit: Limit, unit: str) -> bool:
    scope, limit = scope_of(tx, limit)
    _, kept = allowances.definition(limit, unit)
    return bool(tracked.counting) if (tracked := find(scope, kept)) else _has_earlier_spend(tx, scope, kept)


def find(scope: Scope, kept: Limit) -> TrackedBudget | None:
    for tracked in scope.tracked:
        if tracked.limit == kept:
            return tracked
    return None


def _has_earlier_spend(tx: Transaction, scope: Scope, kept: Limit) -> bool:
    return scope.id == SHARED or (bool(scope.latest) and scope.latest + 60 > allowances.first_counted(kept, tx.now))


def _count_in_two_commits(tx: Transaction, limit: Limit, unit: str) -> None:
    scope, limit = scope_of(tx, limit)  # Another replica may have just renamed its team.
    was_tracked = find(scope, allowances.definition(limit, unit)[1])
    if (tracked := _track_in(tx, scope, limit, unit)).counting and was_tracked:
        with transaction(tx.store, write=False) as snapshot:
            snapshot.now = tx.now
            _count_at_once(tx, snapshot, tracked)


def _count_at_once(tx: Transaction, snapshot: Transaction, tracked: TrackedBudget) -> None:
    add_differences(tx, tracked, list(differences(snapshot, tracked)))
    finish(tx, tracked)


def _still_counting(tx: Transaction, tracked: TrackedBudget) -> TrackedBudget | None:
    """Another replica may have finished this round, or a rename may have begun a new one."""
    stored = find(tx.ensure(Scope, tracked.limit.scope_id), tracked.limit)
    return stored if stored and stored.counting and stored.counting == tracked.counting else None


def add_differences(tx: Transaction, tracked: TrackedBudget, page: list[Difference]) -> None:
    """A page has all the differences of each allowance that it has any of."""
    if not _still_counting(tx, tracked):
        return
    kept, added = tracked.limit, set[str]()
    starts = [allowances.window_of(kept, own.lacks.start)[0] for own in page]
    ids = [allowances.allowance_id(tracked.id, start, own.value) for start, own in zip(starts, page, strict=True)]
    tx.prefetch((Allowance, id) for id in ids)
    for start, own in zip(starts, page, strict=True):
        allowance, lacks = allowances.allowance_for(tx, tracked, start, own.value), own.lacks
        if allowance.id in added or allowance.counted != tracked.counting:
            added.add(allowance.id)
            allowance.counted = tracked.counting
            totals.add(allowance.total, lacks.start, tx.now, lacks.spent, lacks.held, lacks.granted)
            allowances.save(tx, allowance)


def finish(tx: Transaction, tracked: TrackedBudget) -> None:
    if stored := _still_counting(tx, tracked):
        stored.counting, stored.inherits = "", []
        tx.put(tx.ensure(Scope, tracked.limit.scope_id))
