"""Telling operators that the ledger has gone back in time, and what that undoes."""

from gateway.clock import timestamp
from gateway.ledger.records import Restore
from gateway.ledger.transaction import Transaction

_SHOWN_FOR = 7 * 86400


def mark_backup(tx: Transaction, taken_at: float) -> None:
    tx.put(Restore(id="latest", taken_at=taken_at))


def note_served(tx: Transaction) -> str | None:
    """Returns the warning, if this ledger is a backup. It is shown for a week from when it is first served."""
    restore = tx.get(Restore, "latest")
    if restore and restore.expires is None:
        restore.expires = tx.now + _SHOWN_FOR
        tx.put(restore)
    return warning(tx)


def note_noticed(tx: Transaction) -> None:
    """A running gateway has seen the ledger go back, as after a restore with the database's own tools."""
    tx.put(Restore(id="latest", expires=tx.now + _SHOWN_FOR))


def warning(tx: Transaction) -> str | None:
    restore = tx.get(Restore, "latest")
    if restore is None:
        return None
    taken = f" taken at {timestamp(int(restore.taken_at))}" if restore.taken_at else ""
    return (
        f"This ledger is a backup{taken}. It lacks later spend, keys, grants and pauses. Keys and admin tokens that "
        "were revoked or rotated later may work again; check `creditgate keys list` and `creditgate tokens list`."
    )
