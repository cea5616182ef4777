"""Whose session is each row of a provider's list?"""

from collections.abc import Callable

from msgspec import Struct, structs

from gateway.ledger import meters, rooms
from gateway.ledger.admission import Terms, no_seat
from gateway.ledger.book import Book
from gateway.ledger.budgets import append
from gateway.ledger.records import Hold, Link, Meter, Payer, Stray, digest, new_id
from gateway.ledger.settlement import Outcome, settle

_ROW_LIFETIME = 30 * 86400
_CLOCK_SLACK = 5.0
_SHOWS_WITHIN = 120.0


class Listed(Struct, frozen=True):
    """A row of a provider's session list."""

    row: str
    operation: str
    started: float | None
    ref: str = ""  # the id that its start reply had, where the list tells
    basis: str = ""  # its row in the operation's prices
    room: str = ""
    agent: str = ""
    ended: bool = False
    cost: int | None = None
    rate: int = 0


def attribute(
    book: Book, like: Hold, rows: list[Listed], me: str, terms_of: Callable[[Payer], Terms], shown_for: float
) -> dict[str, Hold]:
    """Match rows to holds, and open one for each session begun with a minted token. Returns open holds by row.

    `like` is any hold of the account that the rows belong to.
    """
    links = {row.row: f"row:{digest(like.payer.account, row.row)[:32]}" for row in rows}
    book.prefetch((Link, id) for id in links.values())
    permits: list[Hold] | None = None
    for row in sorted(rows, key=lambda row: row.started or book.now):
        if book.get(Link, links[row.row]):
            continue
        id = _own_start(book, like.payer, row)
        if id is None:
            if permits is None:
                permits = [h for h in book.scan(Hold) if h.state == "permit" and h.payer.account == like.payer.account]
            id = _adopt(book, row, permits, me, terms_of)
        if id:
            book.put(Link(id=links[row.row], hold=id, payer=like.payer, expires=book.now + _ROW_LIFETIME))
        elif not row.ended:
            _show_stray(book, like, row, links[row.row], shown_for)
    ids = {row: link.hold for row, id in links.items() if (link := book.get(Link, id))}
    book.prefetch((Hold, id) for id in ids.values())
    return {row: hold for row, id in ids.items() if (hold := book.get(Hold, id))}


def _own_start(book: Book, payer: Payer, row: Listed) -> str | None:
    link = book.get(Link, meters.session_link(payer.provider, row.ref)) if row.ref else None
    id = link.hold if link else rooms.claim_start(book, payer.account, row.room, row.started)
    if id is None and row.room and not row.agent:
        id = rooms.claim_start(book, payer.account, "", row.started)
    hold = book.get(Hold, id) if id else None
    if hold and hold.meter:
        rooms.forget_start(book, hold)
        hold.meter.row = row.row
        book.put(hold)
    return id


def revive(book: Book, id: str, row: Listed, terms: Terms, ahead: float) -> Hold | None:
    """An uncertain start turns out to have opened a session."""
    hold = book.get(Hold, id)
    if hold is None or hold.meter is None or hold.state != "uncertain":
        return None
    found = structs.replace(hold.meter, ref=row.ref, started=row.started or 0)
    return meters.begin(book, id, found, terms, ahead, note="found in the provider's session list")


def _adopt(book: Book, row: Listed, permits: list[Hold], me: str, terms_of: Callable[[Payer], Terms]) -> str | None:
    earlier = [hold for hold in permits if hold.at - _CLOCK_SLACK <= (row.started or book.now)]
    named = [hold for hold in earlier if hold.permit and hold.permit.ref and hold.permit.ref in (row.row, row.room)]
    fitting = named or [hold for hold in earlier if _allows(hold, row)]
    if not fitting:
        return None
    permit = fitting[-1]
    payer, note = permit.payer, f"begun with the token of {permit.id}"
    if len({hold.payer.team for hold in fitting}) > 1:
        payer, note = Payer(payer.provider, payer.account), "unattributed: several teams hold a token that fits"
    elif len({hold.payer.key for hold in fitting}) > 1:
        payer = structs.replace(payer, key="")
    meter = Meter("ended", row.rate, row=row.row, room=row.room, started=row.started or 0)
    hold = structs.replace(permit, id=new_id(), payer=payer, amount=0, at=book.now, owner=me, permit=None, meter=meter)
    terms = terms_of(payer)
    one_too_many = no_seat(book, hold, terms) and not (terms.shadow or row.ended)
    append(book, hold, "hold", note=note)
    meters.run(book, hold, meter)
    if one_too_many:  # a token can start any number
        meters.mark_stopping(book, hold.id, "max_sessions")
    return hold.id


def _allows(hold: Hold, row: Listed) -> bool:
    permit = hold.permit
    if permit is None or hold.operation != row.operation:
        return False
    return permit.room == row.room if permit.room else bool(permit.agent) and permit.agent == row.agent


def _show_stray(book: Book, like: Hold, row: Listed, id: str, shown_for: float) -> None:
    provider, account, started = like.payer.provider, like.payer.account, row.started or book.now
    stray = Stray(
        id=id, provider=provider, account=account, room=row.room, started=started, rate=row.rate, unit=like.unit
    )
    stray.expires = book.now + shown_for
    book.put(stray)


def never_listed(book: Book, id: str) -> None:
    """A start with no id to go by is missing from complete lists: after a fair time, it never ran."""
    hold = book.get(Hold, id)
    if hold is None or hold.meter is None or hold.meter.row or hold.meter.ref or not hold.meter.room:
        return
    if hold.state == "uncertain" and book.now > hold.at + _SHOWS_WITHIN:
        settle(book, id, Outcome("void", "the provider's session list has no such session"))
    elif hold.state == "live" and book.now > hold.at + _SHOWS_WITHIN:
        meters.end(book, id, seconds=60, note="accepted but never listed; charged its first minute")
