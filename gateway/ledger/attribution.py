"""Whose session is each row of a provider's list?"""

from collections.abc import Callable
from functools import cache

from msgspec import Struct, structs

from gateway.ledger import meters, rooms
from gateway.ledger.admission import Terms, no_seat
from gateway.ledger.book import Book
from gateway.ledger.budgets import append
from gateway.ledger.meters import Listed
from gateway.ledger.records import Hold, Link, Meter, Payer, Stray, digest, new_id
from gateway.ledger.settlement import Outcome, settle

_ROW_LIFETIME = 30 * 86400
_CLOCK_SLACK = 5.0
_SHOWS_WITHIN = 120.0


class Watching(Struct, frozen=True):
    fund_ahead: float
    strays_shown_for: float


def attribute(
    book: Book, like: Hold, rows: list[Listed], me: str, terms_of: Callable[[Payer], Terms], settings: Watching
) -> dict[str, Hold]:
    """Match rows to holds, and open one for each session begun with a minted token. Returns open holds by row.

    `like` is any hold of the account that the rows belong to.
    """
    links = {row.row: f"row:{digest(like.payer.account, row.row)[:32]}" for row in rows}
    book.prefetch((Link, id) for id in links.values())
    holds = cache(lambda: [hold for hold in book.scan(Hold) if hold.payer.account == like.payer.account])
    for row in sorted(rows, key=lambda row: row.started or book.now):
        if book.get(Link, links[row.row]):
            continue
        id = _own_lease(book, row, holds()) if row.self_hosted else _own_start(book, like.payer, row)
        id = id or _adopt(book, row, holds(), me, terms_of)
        if id is None and row.self_hosted:
            id = _own_lease(book, structs.replace(row, room="", agent=""), holds())
        if id:
            book.put(Link(id=links[row.row], hold=id, payer=like.payer, expires=book.now + _ROW_LIFETIME))
        elif not row.ended:
            _show_stray(book, like, row, links[row.row], settings.strays_shown_for)
    ids = {row: link.hold for row, id in links.items() if (link := book.get(Link, id))}
    book.prefetch((Hold, id) for id in ids.values())
    found = {row: hold for row, id in ids.items() if (hold := book.get(Hold, id))}
    for row in rows:
        hold = found.get(row.row)
        if hold and hold.meter and (hold.state, hold.meter.kind, hold.owner, row.ended) == ("live", "ended", me, False):
            meters.follow_row(book, hold, row, terms_of(hold.payer), settings.fund_ahead)
    return found


def _own_lease(book: Book, row: Listed, holds: list[Hold]) -> str | None:
    """A self-hosted session that reports through the gateway is charged by its renewals or beats."""
    for hold in holds:
        meter = hold.meter
        if meter is None or meter.kind != "lease" or hold.state != "live" or meter.row:
            continue
        if meter.room == row.room if meter.room else _same(meter.agent, row.agent):
            meter.row = row.row
            book.put(hold)
            return hold.id
    return None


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


def _adopt(book: Book, row: Listed, holds: list[Hold], me: str, terms_of: Callable[[Payer], Terms]) -> str | None:
    earlier = [hold for hold in holds if hold.at - _CLOCK_SLACK <= (row.started or book.now)]
    permits = sorted((hold for hold in earlier if hold.state == "permit"), key=lambda hold: hold.at)
    named = [hold for hold in permits if hold.permit and hold.permit.ref and hold.permit.ref in (row.row, row.room)]
    # A conversation may open a second row, as when its camera comes on, even after its token has expired.
    continued = [hold for hold in earlier if _continues(hold, row)]
    fitting = continued or named or [hold for hold in permits if _allows(hold, row)]
    if not fitting:
        return None
    permit = fitting[-1]
    payer, note = permit.payer, f"{'a second row of' if continued else 'begun with the token of'} {permit.id}"
    if len({hold.payer.team for hold in fitting}) > 1:
        payer, note = Payer(payer.provider, payer.account), "unattributed: several teams hold a token that fits"
    elif len({hold.payer.key for hold in fitting}) > 1:
        payer = structs.replace(payer, key="")
    meter = Meter("ended", row.rate, row=row.row, room=row.room, started=row.started or 0)
    hold = structs.replace(permit, id=new_id(), payer=payer, amount=0, at=book.now, owner=me, permit=None, meter=meter)
    terms = terms_of(payer)
    one_too_many = no_seat(book, hold, terms) and not (terms.shadow or row.ended or continued)
    append(book, hold, "hold", note=note)
    meters.run(book, hold, meter)
    if one_too_many:  # a token can start any number
        meters.mark_stopping(book, hold.id, "max_sessions")
    return hold.id


def _allows(hold: Hold, row: Listed) -> bool:
    permit = hold.permit
    if permit is None:
        return False
    if permit.room:
        return _same(permit.room, row.room) and not row.self_hosted
    # An avatar that renders in the viewer's browser is listed as self-hosted.
    return (
        bool(permit.agent) and _same(permit.agent, row.agent) and (hold.operation == row.operation or row.self_hosted)
    )


def _continues(hold: Hold, row: Listed) -> bool:
    meter = hold.meter
    if meter is None or hold.state != "live" or meter.kind != "ended" or not row.room:
        return False
    return meter.room == row.room and hold.operation == row.operation and bool(meter.row) and not meter.ref


def _same(one: str, other: str) -> bool:
    """The provider may have tidied what the caller wrote."""
    return one.strip().casefold() == other.strip().casefold()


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
