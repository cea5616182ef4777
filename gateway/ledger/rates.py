"""What a stretch of a session costs, and which minutes that falls in."""

from msgspec import structs

from gateway.ledger.records import Hold, Meter
from gateway.money import LARGEST_COST, divide_up


def cost_of(meter: Meter, seconds: float) -> int:
    milliseconds = max(0, round(seconds * 1000))
    if meter.step:
        milliseconds = divide_up(milliseconds, meter.step * 1000) * meter.step * 1000
    return min(divide_up(milliseconds * meter.rate, 60_000), LARGEST_COST)


def slices_of(meter: Meter, start: float, end: float) -> list[tuple[float, int]]:
    """The cost of a stretch, cut at each whole minute, where any window may end."""
    slices = []
    while start < end:
        cut = min(end, (start // 60 + 1) * 60)
        if amount := cost_of(meter, cut - meter.started) - cost_of(meter, start - meter.started):
            slices.append((start, amount))
        start = cut
    return slices


def held_ahead(meter: Meter) -> int:
    return sum(amount for _, amount in slices_of(meter, meter.used_until, meter.funded_until))


def spread(hold: Hold, now: float) -> list[tuple[float, int]]:
    """When a new hold's amount falls due. The time that a session's start pays for may reach into the next window."""
    if hold.lease or not (hold.meter and hold.meter.rate and hold.amount):
        return [(now, hold.amount)]
    lasts = hold.amount * 60 / hold.meter.rate
    later = slices_of(structs.replace(hold.meter, started=now), (now // 60 + 1) * 60, now + lasts)
    first = hold.amount - sum(amount for _, amount in later)
    return [(now, first), *later] if first >= 0 else [(now, hold.amount)]
