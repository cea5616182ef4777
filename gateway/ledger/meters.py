"""Live sessions: time is funded ahead, then charged to the window in which it is used."""

import math

from msgspec import Struct, structs

from gateway.billing import SOCKET, ProviderSession
from gateway.ledger import rooms
from gateway.ledger.accounts import move
from gateway.ledger.admission import is_paused
from gateway.ledger.affording import Shortfall, afford, overlooked
from gateway.ledger.budgets import Limits, append, take_back
from gateway.ledger.notices import notify
from gateway.ledger.rates import cost_of, slices_of
from gateway.ledger.records import Hold, Meter, Owner, digest
from gateway.ledger.session_counts import count_session, uncount_session
from gateway.ledger.settlement import charge
from gateway.ledger.transaction import Transaction
from gateway.money import ONE

_OWNERSHIP_LIFETIME = 30 * 86400


class Funding(Struct, frozen=True):
    """How a session stands after an attempt to fund it."""

    elapsed: float
    ahead: float  # seconds paid for from now on
    stop: str = ""  # why it must end now
    short: str = ""  # why it could not be funded in full


def session_owner_id(provider: str, ref: str) -> str:
    return f"session:{digest(provider, ref)[:32]}"


def begin(
    tx: Transaction, id: str, started: Meter, limits: Limits, ahead: float, fee: int = 0, note: str = ""
) -> Hold | None:
    """Turn the hold of a start into a running meter. The money passes straight from one to the other."""
    hold = tx.get(Hold, id)
    if hold is None or hold.state not in ("held", "uncertain"):
        return hold if hold and hold.state == "live" else None
    if hold.state == "held":
        uncount_session(tx, hold)
    charge(tx, hold, "post", fee, f"{note}; the session started".lstrip("; "))
    hold.amount, hold.parts = 0, []
    run(tx, hold, structs.replace(started, row=hold.meter.row if hold.meter else ""))
    fund(tx, id, limits, ahead)
    return hold


def run(tx: Transaction, hold: Hold, started: Meter) -> None:
    # With no word on when billing began, count from the earliest moment that it could have.
    since = min(started.started or (tx.now if started.kind == SOCKET else hold.at), tx.now)
    hold.meter = structs.replace(started, started=since, used_until=since, funded_until=since)
    hold.state, hold.dormant = "live", False
    count_session(tx, hold)
    tx.put(hold)
    if started.ref:
        owner_id = session_owner_id(hold.payer.provider, started.ref)
        tx.put(Owner(id=owner_id, hold=hold.id, payer=hold.payer, expires=tx.now + _OWNERSHIP_LIFETIME))


def fund(tx: Transaction, id: str, limits: Limits, ahead: float, owner: str | None = None) -> Funding | None:
    """Charge the time used and hold as much of the next `ahead` seconds as fits. None: no longer ours to watch."""
    hold = tx.get(Hold, id)
    if hold is None or hold.meter is None or hold.state != "live" or owner not in (None, hold.owner):
        return None
    meter = hold.meter
    _use(tx, hold, meter, tx.now)
    stop = meter.stop or ("paused" if is_paused(tx, hold) else "")
    shortfall = None if stop else _extend(tx, hold, meter, limits, tx.now + ahead)
    tx.put(hold)
    short = shortfall.reason if shortfall else ""
    return Funding(tx.now - meter.started, meter.funded_until - tx.now, stop, short)


def follow_row(tx: Transaction, hold: Hold, row: ProviderSession, limits: Limits, ahead: float) -> None:
    """A session's rate can change as it runs, so its charge and its funding follow its row in the provider's list."""
    meter = hold.meter
    if meter is None or not meter.rate:  # The policy prices its start, not its time.
        return
    listed_as, rate = f"{row.operation} {row.basis}", meter.rate
    if listed_as != meter.listed_as:
        # Until its row changes, a session keeps the price that admitted it, unless it is of a dearer kind.
        rate = row.rate if meter.listed_as else max(rate, row.rate) if row.operation != hold.operation else rate
        meter.listed_as, meter.caught_up_at = listed_as, 0
        tx.put(hold)
    missed = max(0, (row.cost or 0) - cost_of(meter, tx.now - meter.started) - meter.offset)
    if missed:
        since = tx.now - meter.caught_up_at
        # A second gap of more than rounding shows by how much the rate is too low.
        too_low_by = int(missed * 60 / since) if meter.caught_up_at and missed > ONE and since >= 1 else 0
        rate, meter.caught_up_at = max(rate + too_low_by, row.burn_rate), tx.now
    if not missed and rate == meter.rate:
        return
    _use(tx, hold, meter, tx.now)
    _release(tx, hold, meter)
    if missed:
        append(tx, hold, "post", spent=missed, at=tx.now, note="billed beyond its rate")
        move(tx, hold, pending=missed)
        hold.amount += missed
    meter.rate = rate
    meter.offset = hold.amount - cost_of(meter, meter.used_until - meter.started)
    fund(tx, hold.id, limits, ahead)


def _release(tx: Transaction, hold: Hold, meter: Meter) -> None:
    for at, amount in slices_of(meter, meter.used_until, meter.funded_until):
        append(tx, hold, "void", held=-amount, at=at, note="funded but not used")
        move(tx, hold, reserved=-amount)
    meter.funded_until = meter.used_until


def catch_up(tx: Transaction, account: str) -> None:
    """Before a reading is applied: a whole minute that has begun shows in it, so is no longer set aside."""
    for hold in tx.watched_holds():
        if hold.state == "live" and hold.meter and hold.meter.step and hold.payer.account == account:
            _use(tx, hold, hold.meter, min(tx.now, hold.meter.funded_until))
            tx.put(hold)


def _use(tx: Transaction, hold: Hold, meter: Meter, until: float) -> None:
    funded = slices_of(meter, meter.used_until, min(until, meter.funded_until))
    unfunded = slices_of(meter, max(meter.used_until, meter.funded_until), until)
    for slices, was_held in ((funded, 1), (unfunded, 0)):
        for at, amount in slices:
            note = "" if was_held else "used before it was funded"
            append(tx, hold, "post", held=-amount * was_held, spent=amount, at=at, note=note)
            # Whether the provider's balance shows a running session is unknown, so used time stays pending.
            move(tx, hold, reserved=-amount * was_held, pending=amount)
            hold.amount += amount
    meter.used_until = max(meter.used_until, until)
    meter.funded_until = max(meter.funded_until, until)


def _extend(tx: Transaction, hold: Hold, meter: Meter, limits: Limits, until: float) -> Shortfall | None:
    start = meter.funded_until
    shortfall, _ = afford(tx, hold, limits, slices_of(meter, start, until), alerts=True)
    if shortfall and not overlooked(shortfall, limits):
        fits, too_far = 0, math.ceil((until - start) * 10)  # in tenths of a second
        while too_far - fits > 1:
            middle = (fits + too_far) // 2
            short, _ = afford(tx, hold, limits, slices_of(meter, start, start + middle / 10))
            if short and not overlooked(short, limits):
                too_far = middle
            else:
                fits = middle
        until = start + fits / 10
    for at, amount in slices_of(meter, start, until):
        append(tx, hold, "hold", held=amount, at=at)
        move(tx, hold, reserved=amount)
    meter.funded_until = max(start, until)
    return None if shortfall and overlooked(shortfall, limits) and not limits.only_watches else shortfall


def mark_stopping(tx: Transaction, id: str, reason: str, ending: bool = True) -> None:
    """Record that a session must end, or with `ending` off that it runs on without funds, and give notice."""
    hold = tx.get(Hold, id)
    if hold is None or hold.meter is None:
        return
    if ending:
        hold.meter.stop = hold.meter.stop or reason
        tx.put(hold)
    event, verb = ("session_stopped", "was stopped") if ending else ("session_unfunded", "runs on unfunded")
    whose = f" of team {hold.payer.team}" if hold.payer.team else ""
    text = f"Session {hold.id}{whose} at {hold.payer.provider} {verb}: {reason}."
    notify(tx, event, id, text, session=id, team=hold.payer.team, reason=reason)


def end(tx: Transaction, id: str, cost: int | None = None, seconds: float | None = None, note: str = "") -> Hold | None:
    """Settle at the provider's figure or its count of seconds. With neither, the session ran until now."""
    hold = tx.get(Hold, id)
    if hold is None or hold.meter is None or hold.state != "live":
        return None
    meter = hold.meter
    if cost is None or not meter.rate:
        cost = max(0, cost_of(meter, tx.now - meter.started if seconds is None else seconds) + meter.offset)
    # Lay the cost along the session's time, so that a late discovery charges the windows in which it ran.
    lasted = (cost - meter.offset) * 60 / meter.rate if meter.rate else 0
    _use(tx, hold, meter, min(tx.now, meter.started + lasted))
    _release(tx, hold, meter)
    take_back(tx, hold, hold.amount - cost, "not billed by the provider")
    stopped = f" ({meter.stop})" if meter.stop else ""
    append(
        tx,
        hold,
        "post",
        spent=max(0, cost - hold.amount),
        at=meter.used_until,
        note=note or f"the session ended{stopped}",
    )
    move(tx, hold, pending=-hold.amount, charged=cost)
    uncount_session(tx, hold)
    rooms.note_end(tx, hold)
    tx.drop(hold)
    hold.amount = cost
    return hold
