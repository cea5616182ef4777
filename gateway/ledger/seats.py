"""Counts of open sessions, which `max_sessions` and a provider's own concurrency limit are checked against."""

from gateway.ledger.accounts import account_of
from gateway.ledger.book import Book
from gateway.ledger.budgets import scope_ids
from gateway.ledger.records import Hold, Scope


def take_seat(book: Book, hold: Hold) -> None:
    _count(book, hold, 1)


def leave_seat(book: Book, hold: Hold) -> None:
    """Call this before the hold's state changes."""
    _count(book, hold, -1)


def counted_in(hold: Hold) -> tuple[str, ...]:
    provider, *others = scope_ids(hold.payer)
    return tuple(others) if hold.meter and hold.meter.uncounted else (provider, *others)


def _count(book: Book, hold: Hold, change: int) -> None:
    for id in counted_in(hold):
        scope = book.ensure(Scope, id)
        scope.sessions += change
        book.put(scope)
    account = account_of(book, hold.payer)
    if hold.state == "live":
        account.live += change
    else:
        account.starting += change
    book.put(account)
