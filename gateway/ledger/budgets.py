"""Running totals by scope and window.

A tally is a sum of entries. The first budget to need one computes it from history; from then on every entry keeps it
up to date, whether or not a policy still mentions it. So editing a policy neither resets nor misses any spend.
"""

from collections import Counter
from fnmatch import fnmatchcase
from typing import Any

from msgspec import Struct

from gateway.ledger.book import Book
from gateway.ledger.keys import FROM_POLICY
from gateway.ledger.records import Entry, Hold, Limit, Notice, Payer, Scope, Tally, digest
from gateway.ledger.windows import FOREVER, window
from gateway.money import CALLS, ONE, USD, divide_up, format_amount

_WARN_AT = (80, 100)
_NOTICE_LIFETIME = 86400


class Standing(Struct, gc=False):
    """Where a budget stands."""

    limit: Limit
    unit: str
    allowed: int  # the limit plus grants
    spent: int
    held: int
    remaining: int  # negative once overspent
    resets_at: int | None


def scope_ids(payer: Payer | Entry) -> tuple[str, ...]:
    if not payer.team:
        return (f"provider:{payer.provider}",)
    ids = f"provider:{payer.provider}", f"team:{payer.team}"
    return (*ids, f"key:{payer.key}") if payer.key and not payer.key.startswith(FROM_POLICY) else ids


def covers(budget: Limit | Tally, provider: str, operation: str) -> bool:
    return budget.provider in (None, provider) and (
        not budget.operations or any(fnmatchcase(operation, pattern) for pattern in budget.operations)
    )


def weight(unit: str, charge: Hold | Entry) -> int:
    """What one unit of a charge counts for in a tally kept in `unit`."""
    return ONE if unit == charge.unit else charge.usd_rate if unit == USD else 0


def tally_for(book: Book, limit: Limit, unit: str, at: float) -> Tally:
    start, end = window(limit.per, limit.timezone, limit.billing_day, at)
    scope = book.ensure(Scope, f"{limit.scope}:{limit.name}")
    for tally in scope.tallies:
        same_window = tally.start == start and tally.end == end
        if same_window and (tally.unit, tally.provider, tally.operations) == (unit, limit.provider, limit.operations):
            return tally
    tally = Tally(unit, start, end, limit.provider, limit.operations)
    if scope.latest >= start:
        recount(book, scope.id, tally)
    scope.tallies = [other for other in scope.tallies if other.end > book.now] + [tally]
    book.put(scope)
    return tally


def recount(book: Book, scope_id: str, tally: Tally) -> None:
    """Add to a blank tally every entry that it covers."""
    column, _, name = scope_id.partition(":")
    unsaved = [entry for entry in book.entries if getattr(entry, column) == name]
    for entry in book.store.sums(tally.start, tally.end, **{column: name}) + unsaved:
        _add(tally, entry)


def standing(book: Book, limit: Limit, own_unit: str) -> Standing:
    tally = tally_for(book, limit, limit.unit or own_unit, book.now)
    allowed = limit.amount + tally.granted
    spent, held = divide_up(tally.spent, ONE), divide_up(tally.held, ONE)
    return Standing(limit, tally.unit, allowed, spent, held, allowed - spent - held, resets_at(tally))


def resets_at(tally: Tally) -> int | None:
    return None if tally.end == FOREVER else tally.end


def append(
    book: Book,
    hold: Hold,
    kind: str,
    *,
    held: int = 0,
    spent: int = 0,
    calls: int = 0,
    at: float = 0,
    note: str = "",
) -> None:
    """Write an entry, and count it in every tally that covers it."""
    payer = hold.payer
    at = at or hold.at
    entry = Entry(
        hold.id, kind, at, book.now, payer.provider, payer.account, payer.team, payer.key,
        hold.operation, hold.unit, hold.usd_rate, held, spent, calls, note,
    )  # fmt: skip
    book.entries.append(entry)
    for id in scope_ids(payer):
        scope = book.ensure(Scope, id)
        if at > scope.latest:
            scope.latest = at
        for tally in scope.tallies:
            _add(tally, entry)
            if tally.limit and tally.spent * 100 >= tally.limit * ONE * _WARN_AT[0]:
                warn(book, id, tally, tally.spent * 100 // (tally.limit * ONE))
        book.put(scope)


def take_back(book: Book, hold: Hold, amount: int, note: str) -> None:
    """Lower a charge in the windows that it was made in, the latest first."""
    charged: Counter[float] = Counter()
    for entry in book.history(hold.id) if amount > 0 else ():
        charged[entry.at] += entry.spent
    for at in sorted(charged, reverse=True):
        if (part := min(charged[at], amount)) > 0:
            append(book, hold, "adjust", spent=-part, at=at, note=note)
            amount -= part


def _add(tally: Tally, entry: Entry) -> None:
    if not (tally.start <= entry.at < tally.end and covers(tally, entry.provider, entry.operation)):
        return
    if tally.unit == CALLS:
        tally.spent += entry.calls * ONE * ONE
    else:
        factor = weight(tally.unit, entry)
        tally.held += entry.held * factor
        tally.spent += entry.spent * factor


def warn(book: Book, scope_id: str, tally: Tally, percent: int) -> None:
    """Give notice of each threshold passed, once a window."""
    for threshold in _WARN_AT:
        if tally.warned < threshold <= percent:
            tally.warned = threshold
            book.put(book.ensure(Scope, scope_id))
            who = scope_id.replace(":", " ", 1)
            spent, limit = format_amount(divide_up(tally.spent, ONE)), format_amount(tally.limit)
            text = f"{who} has reached {threshold}% of a budget: {spent} of {limit} {tally.unit} spent."
            once = f"{scope_id} {tally.unit} {tally.start} {tally.end} {tally.provider} {tally.operations}"
            notify(book, f"budget_{threshold}", once, text, scope=scope_id, spent=spent, limit=limit, unit=tally.unit)


def notice_of(book: Book, event: str, once: str) -> Notice | None:
    return book.get(Notice, _notice_id(event, once))


def notify(book: Book, event: str, once: str, text: str, **details: Any) -> None:
    """Queue a notice, unless there has been one for this `event` and `once` within a day."""
    if notice_of(book, event, once) is None:
        id, expires = _notice_id(event, once), book.now + _NOTICE_LIFETIME
        book.put(Notice(id=id, event=event, text=text, at=book.now, details=details, expires=expires))


def _notice_id(event: str, once: str) -> str:
    return digest(event, once)[:24]
