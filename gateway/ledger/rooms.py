"""Session starts by room. A provider's list has ids of its own, so room and time are how a row is known as ours."""

from gateway.ledger.records import Hold, Room, digest
from gateway.ledger.transaction import Transaction

_LIFETIME = 2 * 86400
_MOST_STARTS = 100
_CLOCK_SLACK = 30.0
_ROOMLESS_SLACK = 10.0


def _room(tx: Transaction, account: str, name: str) -> Room:
    return tx.ensure(Room, digest(account, name)[:32])


def _update(tx: Transaction, hold: Hold, start: tuple[float, float | None] | None, *, new: bool = False) -> None:
    room = _room(tx, hold.payer.account, hold.meter.room if hold.meter else "")
    if room.starts.pop(hold.id, None) or new:
        room.starts = dict(list(room.starts.items())[-_MOST_STARTS:]) | ({hold.id: start} if start else {})
        room.expires = tx.now + _LIFETIME
        tx.put(room)


def note_start(tx: Transaction, hold: Hold) -> None:
    _update(tx, hold, (hold.at, None), new=True)


def note_end(tx: Transaction, hold: Hold) -> None:
    _update(tx, hold, (hold.at, tx.now))


def forget_start(tx: Transaction, hold: Hold) -> None:
    _update(tx, hold, None)


def claim_start(tx: Transaction, account: str, name: str, started: float | None) -> str | None:
    """The hold whose start a row stands for. Each start is claimed once."""
    room = _room(tx, account, name)
    when = tx.now if started is None else started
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
    tx.put(room)
    return id
