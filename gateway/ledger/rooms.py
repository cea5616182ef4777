"""Session starts by room. A provider's list has ids of its own, so room and time are how a row is known as ours."""

from gateway.ledger.book import Book
from gateway.ledger.records import Hold, Room, digest

_LIFETIME = 2 * 86400
_MOST_STARTS = 100
_CLOCK_SLACK = 30.0
_ROOMLESS_SLACK = 10.0


def _room(book: Book, account: str, name: str) -> Room:
    return book.ensure(Room, digest(account, name)[:32])


def _update(book: Book, hold: Hold, start: tuple[float, float | None] | None, *, new: bool = False) -> None:
    room = _room(book, hold.payer.account, hold.meter.room if hold.meter else "")
    if room.starts.pop(hold.id, None) or new:
        room.starts = dict(list(room.starts.items())[-_MOST_STARTS:]) | ({hold.id: start} if start else {})
        room.expires = book.now + _LIFETIME
        book.put(room)


def note_start(book: Book, hold: Hold) -> None:
    _update(book, hold, (hold.at, None), new=True)


def note_end(book: Book, hold: Hold) -> None:
    _update(book, hold, (hold.at, book.now))


def forget_start(book: Book, hold: Hold) -> None:
    _update(book, hold, None)


def claim_start(book: Book, account: str, name: str, started: float | None) -> str | None:
    """The hold whose start a row stands for. Each start is claimed once."""
    room = _room(book, account, name)
    when = book.now if started is None else started
    fitting = [
        (abs(when - at), id)
        for id, (at, ended) in room.starts.items()
        if when >= at - _CLOCK_SLACK
        and (ended is None or when <= ended)
        and (name or abs(when - at) <= _ROOMLESS_SLACK)
    ]
    if not fitting or (not name and len(fitting) > 1):
        return None
    _, id = min(fitting)
    del room.starts[id]
    book.put(room)
    return id
