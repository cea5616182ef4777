"""Starts to track a budget, and counts in what was spent before that.

Once a budget is tracked, every replica adds to its allowances. What they lack is then the same at any moment, so it
can be read in one snapshot and added a page at a time, beside traffic.
"""

from functools import partial

from msgspec import Struct

from gateway import labels
from gateway.ledger import allowances, totals
from gateway.ledger.optimistic import CommitFirst
from gateway.ledger.records import Allowance, Entry, Limit, Scope, Slot, TrackedBudget, WindowTotal, new_id
from gateway.ledger.scopes import SHARED, columns_of, renamed, scope_of, unsaved_entries
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction, transaction
from gateway.ledger.windows import FOREVER

_DAY = 86400


class Difference(Struct, frozen=True, gc=False):
    """What one allowance lacks in one window or slot."""

    value: str
    lacks: Slot


def tracked_in(tx: Transaction, scope: Scope, limit: Limit, unit: str) -> TrackedBudget:
    """A gateway counts its policy's budgets before it applies them, so a call seldom has to do that here."""
    if (tracked := _track_in(tx, scope, limit, unit)).counting:
        if tx.is_optimistic:
            raise CommitFirst(partial(_count_in_two_commits, limit=limit, unit=unit))
        _count_at_once(tx, tx, tracked)
    return tracked


def track(tx: Transaction, limit: Limit, unit: str) -> TrackedBudget:
    return _track_in(tx, *scope_of(tx, limit), unit)


def _track_in(tx: Transaction, scope: Scope, limit: Limit, unit: str) -> TrackedBudget:
    id, kept = allowances.definition(limit, unit)
    end = tx.now + kept.rolling if kept.rolling else allowances.window_of(kept, tx.now)[1]
    if (tracked := _find(scope, id)) is None:
        tracked = TrackedBudget(id, kept, 0, new_id() if _has_earlier_spend(tx, scope, kept) else "")
        scope.tracked = [*scope.tracked, tracked]
    if tracked.until < end:
        tracked.until = end + _DAY
        tx.put(scope)
    return tracked


def needs_counting(tx: Transaction, limit: Limit, unit: str) -> bool:
    scope, limit = scope_of(tx, limit)
    id, kept = allowances.definition(limit, unit)
    return bool(tracked.counting) if (tracked := _find(scope, id)) else _has_earlier_spend(tx, scope, kept)


def _find(scope: Scope, id: str) -> TrackedBudget | None:
    for tracked in scope.tracked:
        if tracked.id == id:
            return tracked
    return None


def _has_earlier_spend(tx: Transaction, scope: Scope, kept: Limit) -> bool:
    return scope.id == SHARED or (bool(scope.latest) and scope.latest + 60 > first_counted(kept, tx.now))


def first_counted(kept: Limit, now: float) -> int:
    if not kept.rolling:
        return allowances.window_of(kept, now)[0]
    return int(now - kept.rolling) // allowances.step_of(kept) * allowances.step_of(kept)


def _count_in_two_commits(tx: Transaction, limit: Limit, unit: str) -> None:
    scope, limit = scope_of(tx, limit)  # Another replica may have just renamed its team.
    was_tracked = _find(scope, allowances.definition(limit, unit)[0])
    if (tracked := _track_in(tx, scope, limit, unit)).counting and was_tracked:
        with transaction(tx.store, write=False) as snapshot:
            snapshot.now = tx.now
            _count_at_once(tx, snapshot, tracked)


def _count_at_once(tx: Transaction, snapshot: Transaction, tracked: TrackedBudget) -> None:
    add_differences(tx, tracked, differences(snapshot, tracked))
    finish(tx, tracked)


def differences(tx: Transaction, tracked: TrackedBudget) -> list[Difference]:
    """Those of one allowance are next to each other."""
    kept, lacking = tracked.limit, dict[tuple[str, int], WindowTotal]()

    def total_for(value: str, at: float) -> WindowTotal:
        if (name := (value, allowances.window_of(kept, at)[0])) not in lacking:
            lacking[name] = allowances.blank_total(kept, at)
        return lacking[name]

    for entry in _spend(tx, kept):
        if (value := allowances.each_value(kept, entry, entry.operation, renamed(tx))) is not None:
            totals.add_entry(total_for(value, entry.at), entry, tx.now)
    for id in (tracked.id, *tracked.inherits):
        for allowance in tx.scan(Allowance, id):
            for slot in _slots(allowance.total):
                change = (-slot.spent, -slot.held, 0) if id == tracked.id else (0, 0, slot.granted)
                totals.add(total_for(allowance.labels, slot.start), slot.start, tx.now, *change)
    return [
        Difference(value, slot)
        for (value, _), total in lacking.items()
        for slot in _slots(total)
        if total.end > tx.now and (slot.spent or slot.held or slot.granted)
    ]


def _slots(total: WindowTotal) -> list[Slot]:
    return total.slots if total.rolling else [Slot(total.start, total.spent, total.held, total.granted)]


def _spend(tx: Transaction, kept: Limit) -> list[Entry]:
    """All that the budget's scope has spent in its window, and what sessions have funded into the next."""
    by = ("operation", *(name if name in labels.COLUMNS else usage.LABEL + name for name in kept.label_names))
    if kept.rolling:
        spans = [(first_counted(kept, tx.now), FOREVER, allowances.step_of(kept))]
    else:
        start, end = allowances.window_of(kept, tx.now)
        spans = [(start, end, 0)] if end == FOREVER else [(start, end, 0), (end, FOREVER, usage.MINUTE)]
    found = unsaved_entries(tx, kept.scope_id)
    for since, until, step in spans:
        read = usage.sums if usage.is_by_quarters(since, until, step) else usage.sums_of_entries
        found += read(tx.store, since, until, by, step=step, **columns_of(tx, kept.scope_id))
    return found


def _still_counting(tx: Transaction, tracked: TrackedBudget) -> TrackedBudget | None:
    """Another replica may have finished this round, or a rename may have begun a new one."""
    stored = _find(tx.ensure(Scope, tracked.limit.scope_id), tracked.id)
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
