"""Counts of open sessions, which `max_sessions` and a provider's own concurrency limit are checked against."""

from gateway.ledger.accounts import account_of
from gateway.ledger.records import Hold, Scope
from gateway.ledger.scopes import scope_ids
from gateway.ledger.transaction import Transaction


def count_session(tx: Transaction, hold: Hold) -> None:
    _count(tx, hold, 1)


def uncount_session(tx: Transaction, hold: Hold) -> None:
    """Call this before the hold's state changes."""
    _count(tx, hold, -1)


def is_open_session(hold: Hold) -> bool:
    return bool(hold.meter) and (hold.state == "live" or (hold.state == "held" and not hold.lease))


def counted_in(tx: Transaction, hold: Hold) -> tuple[str, ...]:
    provider, *others = scope_ids(tx, hold.payer)
    return tuple(others) if hold.meter and hold.meter.uncounted else (provider, *others)


def _count(tx: Transaction, hold: Hold, change: int) -> None:
    for id in counted_in(tx, hold):
        scope = tx.ensure(Scope, id)
        scope.sessions += change
        tx.put(scope)
    account = account_of(tx, hold.payer)
    if hold.state == "live":
        account.live += change
    else:
        account.starting += change
    tx.put(account)
