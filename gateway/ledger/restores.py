"""Telling operators that the ledger has gone back in time, and what that undoes."""

from gateway.clock import timestamp
from gateway.ledger.book import Book
from gateway.ledger.records import Restore

_SHOWN_FOR = 7 * 86400


def mark_backup(book: Book, taken_at: float) -> None:
    book.put(Restore(id="latest", taken_at=taken_at))


def note_served(book: Book) -> str | None:
    """Returns the warning, if this ledger is a backup. It is shown for a week from when it is first served."""
    restore = book.get(Restore, "latest")
    if restore and restore.expires is None:
        restore.expires = book.now + _SHOWN_FOR
        book.put(restore)
    return warning(book)


def note_noticed(book: Book) -> None:
    """A running gateway has seen the ledger go back, as after a restore with the database's own tools."""
    book.put(Restore(id="latest", expires=book.now + _SHOWN_FOR))


def warning(book: Book) -> str | None:
    restore = book.get(Restore, "latest")
    if restore is None:
        return None
    taken = f" taken at {timestamp(int(restore.taken_at))}" if restore.taken_at else ""
    return (
        f"This ledger is a backup{taken}. It lacks later spend, keys, grants and pauses, and keys that were revoked "
        "later may work again; check `creditgate keys list`."
    )
