"""Live sessions: time is funded ahead, then charged to the window in which it is used."""

import math

from msgspec import Struct, structs

from gateway.ledger import rooms
from gateway.ledger.accounts import move
from gateway.ledger.admission import Shortfall, Terms, afford, is_paused, overlooked
from gateway.ledger.book import Book
from gateway.ledger.budgets import append, notify, take_back
from gateway.ledger.rates import cost_of, slices_of
from gateway.ledger.records import Hold, Link, Meter, digest
from gateway.ledger.seats import leave_seat, take_seat
from gateway.ledger.settlement import charge
from gateway.money import ONE

_OWNERSHIP_LIFETIME = 30 * 86400


class Funding(Struct, frozen=True):
    """How a session stands after an attempt to fund it."""

    elapsed: float
    ahead: float  # seconds paid for from now on
    stop: str = ""  # why it must end now
    short: str = ""  # why it could not be funded in full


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
    self_hosted: bool = False
    cost: int | None = None
    burn_rate: int = 0  # a minute, as the provider gives it
    rate: int = 0  # a minute, at the gateway's prices


def session_link(provider: str, ref: str) -> str:
    return f"session:{digest(provider, ref)[:32]}"


def begin(book: Book, id: str, started: Meter, terms: Terms, ahead: float, fee: int = 0, note: str = "") -> Hold | None:
    """Turn the hold of a start into a running meter. The money passes straight from one to the other."""
    hold = book.get(Hold, id)
    if hold is None or hold.state not in ("held", "uncertain"):
        return hold if hold and hold.state == "live" else None
    if hold.state == "held":
        leave_seat(book, hold)
    charge(book, hold, "post", fee, f"{note}; the session started".lstrip("; "))
    hold.amount, hold.parts = 0, []
    run(book, hold, structs.replace(started, row=hold.meter.row if hold.meter else ""))
    fund(book, id, terms, ahead)
    return hold


def run(book: Book, hold: Hold, started: Meter) -> None:
    # With no word on when billing began, count from the earliest moment that it could have.
    since = min(started.started or (book.now if started.kind == "socket" else hold.at), book.now)
    hold.meter = structs.replace(started, started=since, used_until=since, funded_until=since)
    hold.state = "live"
    take_seat(book, hold)
    book.put(hold)
    if started.ref:
        link = session_link(hold.payer.provider, started.ref)
        book.put(Link(id=link, hold=hold.id, payer=hold.payer, expires=book.now + _OWNERSHIP_LIFETIME))


def fund(book: Book, id: str, terms: Terms, ahead: float, owner: str | None = None) -> Funding | None:
    """Charge the time used and hold as much of the next `ahead` seconds as fits. None: no longer ours to watch."""
    hold = book.get(Hold, id)
    if hold is None or hold.meter is None or hold.state != "live" or owner not in (None, hold.owner):
        return None
    meter = hold.meter
    _use(book, hold, meter, book.now)
    stop = meter.stop or ("paused" if is_paused(book, hold) else "")
    shortfall = None if stop else _extend(book, hold, meter, terms, book.now + ahead)
    book.put(hold)
    short = shortfall.reason if shortfall else ""
    return Funding(book.now - meter.started, meter.funded_until - book.now, stop, short)


def follow_row(book: Book, hold: Hold, row: Listed, terms: Terms, ahead: float) -> None:
    """A session's rate can change as it runs, so its charge and its funding follow its row in the provider's list."""
    meter = hold.meter
    if meter is None or not meter.rate:  # The policy prices its start, not its time.
        return
    listed_as, rate = f"{row.operation} {row.basis}", meter.rate
    if listed_as != meter.listed_as:
        # Until its row changes, a session keeps the price that admitted it, unless it is of a dearer kind.
        rate = row.rate if meter.listed_as else max(rate, row.rate) if row.operation != hold.operation else rate
        meter.listed_as, meter.caught_up_at = listed_as, 0
        book.put(hold)
    missed = max(0, (row.cost or 0) - cost_of(meter, book.now - meter.started) - meter.offset)
    if missed:
        since = book.now - meter.caught_up_at
        # A second gap of more than rounding shows by how much the rate is too low.
        too_low_by = int(missed * 60 / since) if meter.caught_up_at and missed > ONE and since >= 1 else 0
        rate, meter.caught_up_at = max(rate + too_low_by, row.burn_rate), book.now
    if not missed and rate == meter.rate:
        return
    _use(book, hold, meter, book.now)
    _release(book, hold, meter)
    if missed:
        append(book, hold, "post", spent=missed, at=book.now, note="billed beyond its rate")
        move(book, hold, pending=missed)
        hold.amount += missed
    meter.rate = rate
    meter.offset = hold.amount - cost_of(meter, meter.used_until - meter.started)
    fund(book, hold.id, terms, ahead)


def _release(book: Book, hold: Hold, meter: Meter) -> None:
    for at, amount in slices_of(meter, meter.used_until, meter.funded_until):
        append(book, hold, "void", held=-amount, at=at, note="funded but not used")
        move(book, hold, reserved=-amount)
    meter.funded_until = meter.used_until


def catch_up(book: Book, account: str) -> None:
    """Before a reading is applied: a whole minute that has begun shows in it, so is no longer set aside."""
    for hold in book.scan(Hold):
        if hold.state == "live" and hold.meter and hold.meter.step and hold.payer.account == account:
            _use(book, hold, hold.meter, min(book.now, hold.meter.funded_until))
            book.put(hold)


def _use(book: Book, hold: Hold, meter: Meter, until: float) -> None:
    funded = slices_of(meter, meter.used_until, min(until, meter.funded_until))
    unfunded = slices_of(meter, max(meter.used_until, meter.funded_until), until)
    for slices, was_held in ((funded, 1), (unfunded, 0)):
        for at, amount in slices:
            note = "" if was_held else "used before it was funded"
            append(book, hold, "post", held=-amount * was_held, spent=amount, at=at, note=note)
            # Whether the provider's balance shows a running session is unknown, so used time stays pending.
            move(book, hold, reserved=-amount * was_held, pending=amount)
            hold.amount += amount
    meter.used_until = max(meter.used_until, until)
    meter.funded_until = max(meter.funded_until, until)


def _extend(book: Book, hold: Hold, meter: Meter, terms: Terms, until: float) -> Shortfall | None:
    start = meter.funded_until
    shortfall, _ = afford(book, hold, terms, slices_of(meter, start, until), alerts=True)
    if shortfall and not overlooked(shortfall, terms):
        fits, too_far = 0, math.ceil((until - start) * 10)  # in tenths of a second
        while too_far - fits > 1:
            middle = (fits + too_far) // 2
            if afford(book, hold, terms, slices_of(meter, start, start + middle / 10))[0]:
                too_far = middle
            else:
                fits = middle
        until = start + fits / 10
    for at, amount in slices_of(meter, start, until):
        append(book, hold, "hold", held=amount, at=at)
        move(book, hold, reserved=amount)
    meter.funded_until = max(start, until)
    return shortfall


def mark_stopping(book: Book, id: str, reason: str, ending: bool = True) -> None:
    """Record that a session must end, or with `ending` off that it runs on without funds, and give notice."""
    hold = book.get(Hold, id)
    if hold is None or hold.meter is None:
        return
    if ending:
        hold.meter.stop = hold.meter.stop or reason
        book.put(hold)
    event, verb = ("session_stopped", "was stopped") if ending else ("session_unfunded", "runs on unfunded")
    whose = f" of team {hold.payer.team}" if hold.payer.team else ""
    text = f"Session {hold.id}{whose} at {hold.payer.provider} {verb}: {reason}."
    notify(book, event, id, text, session=id, team=hold.payer.team, reason=reason)


def end(book: Book, id: str, cost: int | None = None, seconds: float | None = None, note: str = "") -> Hold | None:
    """Settle at the provider's figure or its count of seconds. With neither, the session ran until now."""
    hold = book.get(Hold, id)
    if hold is None or hold.meter is None or hold.state != "live":
        return None
    meter = hold.meter
    if cost is None or not meter.rate:
        cost = max(0, cost_of(meter, book.now - meter.started if seconds is None else seconds) + meter.offset)
    # Lay the cost along the session's time, so that a late discovery charges the windows in which it ran.
    lasted = (cost - meter.offset) * 60 / meter.rate if meter.rate else 0
    _use(book, hold, meter, min(book.now, meter.started + lasted))
    _release(book, hold, meter)
    take_back(book, hold, hold.amount - cost, "not billed by the provider")
    stopped = f" ({meter.stop})" if meter.stop else ""
    append(
        book,
        hold,
        "post",
        spent=max(0, cost - hold.amount),
        at=meter.used_until,
        note=note or f"the session ended{stopped}",
    )
    move(book, hold, pending=-hold.amount, charged=cost)
    leave_seat(book, hold)
    rooms.note_end(book, hold)
    book.drop(hold)
    hold.amount = cost
    return hold
