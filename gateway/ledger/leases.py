"""Sessions that run on the caller's machine and show only as renewals or meter beats.

Each renewal or beat is a charge of its own. The lease ties them together, counts as one open session, and
lapses when they stop.
"""

from msgspec import structs

from gateway.billing import SELF_HOSTED
from gateway.ledger.records import Beat, BeatCount, Hold, Meter
from gateway.ledger.session_counts import count_session, uncount_session
from gateway.ledger.transaction import Transaction
from gateway.money import divide_up

LAPSES_AFTER = 150.0  # renewals come about once a minute


def open_lease(tx: Transaction, charge: Hold) -> Hold:
    lease = tx.get(Hold, charge.lease)
    if lease is None:
        lease = Hold(
            id=charge.lease,
            payer=charge.payer,
            operation=charge.operation,
            unit=charge.unit,
            amount=0,
            state="live",
            at=tx.now,
            of_run=charge.of_run,
            meter=structs.replace(charge.meter or Meter(SELF_HOSTED), started=tx.now),
        )
        count_session(tx, lease)
    lease.deadline = tx.now + LAPSES_AFTER
    tx.put(lease)
    return lease


def renew(tx: Transaction, charge: Hold, cost: int) -> int:
    """Note a renewal or beat that went through, and return what it really costs."""
    lease = open_lease(tx, charge)
    if charge.beat:
        cost = _count_beat(lease, charge.beat, tx.now)
    lease.amount += cost
    return cost


def abandon(tx: Transaction, charge: Hold) -> None:
    """The provider refused the call. If it was the first, there is no session."""
    lease = tx.get(Hold, charge.lease)
    if lease and lease.at == charge.at and not lease.amount:
        close(tx, lease)


def close(tx: Transaction, lease: Hold) -> None:
    uncount_session(tx, lease)
    tx.drop(lease)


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
