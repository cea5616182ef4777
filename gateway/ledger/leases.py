"""Sessions that run on the caller's machine and show only as renewals or meter beats.

Each renewal or beat is a charge of its own. The lease ties them together, takes a seat, and lapses when they stop.
"""

from msgspec import structs

from gateway.ledger.book import Book
from gateway.ledger.records import Beat, BeatCount, Hold, Meter
from gateway.ledger.seats import leave_seat, take_seat
from gateway.money import divide_up

LAPSES_AFTER = 150.0  # renewals come about once a minute


def open_lease(book: Book, charge: Hold) -> Hold:
    lease = book.get(Hold, charge.lease)
    if lease is None:
        lease = Hold(
            id=charge.lease,
            payer=charge.payer,
            operation=charge.operation,
            unit=charge.unit,
            amount=0,
            state="live",
            at=book.now,
            meter=structs.replace(charge.meter or Meter("lease"), started=book.now),
        )
        take_seat(book, lease)
    lease.deadline = book.now + LAPSES_AFTER
    book.put(lease)
    return lease


def renew(book: Book, charge: Hold, cost: int) -> int:
    """Note a renewal or beat that went through, and return what it really costs."""
    lease = open_lease(book, charge)
    if charge.beat:
        cost = _count_beat(lease, charge.beat, book.now)
    lease.amount += cost
    return cost


def abandon(book: Book, charge: Hold) -> None:
    """The provider refused the call. If it was the first, there is no session."""
    lease = book.get(Hold, charge.lease)
    if lease and lease.at == charge.at and not lease.amount:
        close(book, lease)


def close(book: Book, lease: Hold) -> None:
    leave_seat(book, lease)
    book.drop(lease)


def _count_beat(lease: Hold, beat: Beat, now: float) -> int:
    count = lease.beats = lease.beats or BeatCount(first=beat.milliseconds)
    name = f"{beat.number} {beat.milliseconds}"  # Only an exact repeat is the same beat.
    if beat.number and name in count.recent:
        return 0
    count.rising = count.rising and (not count.recent or beat.milliseconds > count.last)
    count.recent = [*count.recent[-63:], name]
    count.last = beat.milliseconds
    count.total += beat.milliseconds
    served = count.total
    if count.rising:
        # A beat may carry an increment or a running total. Add them up, but not past what the clock allows.
        served = max(count.last, min(served, count.first + round((now - lease.at) * 1000)))
    due = max(0, served - count.charged)
    count.charged += due
    return divide_up(due * beat.rate, 60_000)
