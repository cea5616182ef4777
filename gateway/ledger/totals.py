"""The arithmetic of one running total, over a calendar window or a rolling one."""

from bisect import bisect_left
from fnmatch import fnmatchcase

from gateway.ledger.records import Entry, Hold, Limit, Slot, WindowTotal
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER
from gateway.money import CALLS, ONE, TOKENS, USD


def covers(budget: Limit | WindowTotal, provider: str, operation: str) -> bool:
    return budget.provider in (None, provider) and (
        not budget.operations or any(fnmatchcase(operation, pattern) for pattern in budget.operations)
    )


def weight(unit: str, charge: Hold | Entry) -> int:
    """What one unit of a charge counts for in a total kept in `unit`."""
    return ONE if unit == charge.unit else charge.usd_rate if unit == USD else 0


def counts_tokens(unit: str, charge: Hold | Entry) -> bool:
    """A provider may also call its money tokens."""
    return unit == TOKENS != charge.unit


def add_entry(total: WindowTotal, entry: Entry, now: float) -> bool:
    """False if it makes no difference."""
    if not (total.start <= entry.at < total.end and covers(total, entry.provider, entry.operation)):
        return False
    if total.unit == CALLS:
        spent, held = entry.calls * ONE * ONE, 0
    elif counts_tokens(total.unit, entry):
        spent, held = entry.tokens * ONE * ONE, entry.held_tokens * ONE * ONE
    else:
        factor = weight(total.unit, entry)
        spent, held = entry.spent * factor, entry.held * factor
    return add(total, entry.at, now, spent, held)


def add(total: WindowTotal, at: float, now: float, spent: int = 0, held: int = 0, granted: int = 0) -> bool:
    if not (spent or held or granted):
        return False
    parts: tuple[WindowTotal | Slot, ...] = (total,)
    if total.rolling:
        slot = Slot(int(at // total.step * total.step))
        if freed_at(total, slot) <= now:
            return False
        position = bisect_left(total.slots, slot.start, key=lambda other: other.start)
        if position == len(total.slots) or total.slots[position].start != slot.start:
            total.slots.insert(position, slot)
        parts = total, total.slots[position]
    for part in parts:
        part.spent += spent
        part.held += held
        part.granted += granted
    return True


def freed_at(total: WindowTotal, slot: Slot) -> int:
    """A slot counts until a whole window has passed since its end, so that no span can admit more than the limit."""
    return slot.start + total.step + total.rolling


def drop_old_slots(tx: Transaction, total: WindowTotal) -> bool:
    """False if there were none."""
    old = [slot for slot in total.slots if freed_at(total, slot) <= tx.now]
    for slot in old:
        for name in ("spent", "held"):
            tx.relies_on(slot, (name,), rise=0, fall=0)
        total.spent, total.held = total.spent - slot.spent, total.held - slot.held
        total.granted -= slot.granted
    if old:
        del total.slots[: len(old)]
        passed = (percent for percent in total.alert_at if total.spent * 100 >= percent * total.limit * ONE)
        total.warned = min(total.warned, max(passed, default=0))
    return bool(old)


def resets_at(total: WindowTotal, short_by: int = 1) -> int | None:
    """For a rolling window, it is when this much will have been freed."""
    if not total.rolling:
        return None if total.end == FOREVER else total.end
    for slot in total.slots:
        if (short_by := short_by - slot.spent - slot.held + slot.granted * ONE) <= 0:
            return freed_at(total, slot)
    return None
