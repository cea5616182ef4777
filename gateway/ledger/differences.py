"""Compares a tracked budget's allowances with what was spent, which says what each of them lacks.

Callers decide how many values a label has. So the store sorts both sides by value, and one value is compared at a time.
"""

import heapq
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby

from msgspec import Struct

from gateway import labels
from gateway.ledger import allowances, totals
from gateway.ledger.records import Allowance, Entry, Limit, Slot, TrackedBudget, WindowTotal
from gateway.ledger.scopes import columns_of, renamed, unsaved_entries
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER


class Difference(Struct, frozen=True, array_like=True, gc=False):
    """What one allowance lacks in one window or slot."""

    value: str
    lacks: Slot


def differences(tx: Transaction, tracked: TrackedBudget) -> Iterator[Difference]:
    """Those of one allowance are next to each other."""
    kept = tracked.limit
    names = [name for name in kept.each if name not in labels.COLUMNS]
    order = partial(_values_of, names)
    sources: list[Iterable[Entry | Allowance]] = [sorted(unsaved_entries(tx, kept.scope_id), key=order)]
    sources += _stored_spend(tx, kept, names)
    for id in (tracked.id, *tracked.inherits):
        sources += sorted(tx.loaded(Allowance, id), key=order), tx.not_loaded(Allowance, id, names)
    for _, alike in groupby(heapq.merge(*sources, key=order), order):
        for (value, _), total in _lacking(tx, tracked, alike).items():
            for slot in _slots(total) if total.end > tx.now else ():
                if slot.spent or slot.held or slot.granted:
                    yield Difference(value, slot)


def _values_of(names: list[str], own: Entry | Allowance) -> list[str]:
    return [labels.escaped_value_in(own.labels, name) for name in names]


def _stored_spend(tx: Transaction, kept: Limit, names: list[str]) -> Iterator[Iterator[Entry]]:
    """All that the budget's scope has spent in its window, and what sessions have funded into the next."""
    by = dict.fromkeys(name if name in labels.COLUMNS else usage.LABEL + name for name in (*names, *kept.label_names))
    if kept.rolling:
        spans = [(allowances.first_counted(kept, tx.now), FOREVER, allowances.step_of(kept))]
    else:
        start, end = allowances.window_of(kept, tx.now)
        spans = [(start, end, 0)] if end == FOREVER else [(start, end, 0), (end, FOREVER, usage.MINUTE)]
    for since, until, step in spans:
        yield usage.sums_in_order(tx.store, since, until, ("operation", *by), step, columns_of(tx, kept.scope_id))


def _lacking(
    tx: Transaction, tracked: TrackedBudget, alike: Iterable[Entry | Allowance]
) -> dict[tuple[str, int], WindowTotal]:
    """By value and window. An allowance that the budget inherits adds only its grants."""
    kept, lacking = tracked.limit, dict[tuple[str, int], WindowTotal]()

    def total_for(value: str, at: float) -> WindowTotal:
        if (name := (value, allowances.window_of(kept, at)[0])) not in lacking:
            lacking[name] = allowances.blank_total(kept, at)
        return lacking[name]

    for own in alike:
        if isinstance(own, Allowance):
            for slot in _slots(own.total):
                change = (-slot.spent, -slot.held, 0) if own.id.startswith(f"{tracked.id}/") else (0, 0, slot.granted)
                totals.add(total_for(own.labels, slot.start), slot.start, tx.now, *change)
        elif (value := allowances.each_value(kept, own, own.operation, renamed(tx))) is not None:
            totals.add_entry(total_for(value, own.at), own, tx.now)
    return dict(sorted(lacking.items()))


def _slots(total: WindowTotal) -> list[Slot]:
    return total.slots if total.rolling else [Slot(total.start, total.spent, total.held, total.granted)]
