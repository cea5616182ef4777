"""How much more an account's balance fell in the last day than the ledger charged.

Each doubt is settled in the ledger's favour, so that the figure is never above the truth. A top-up can hide a fall,
but nothing makes one up.
"""

from collections.abc import Iterable

from gateway.ledger.book import Book
from gateway.ledger.records import Account, Hold, Period, Purse
from gateway.money import ONE, USD

_DAY = 86400
_PERIOD = 3600
_DISCOVERY = 120  # seconds within which the gateway learns of a session or a final figure
_MERGE_WITHIN = 10


def note_charge(purse: Purse, amount: int) -> None:
    if purse.periods:
        purse.periods[-1].charged += amount


def note_return(purse: Purse, amount: int, charged_at: float) -> None:
    """A refund or a correction counts only while its charge does."""
    if period := next((period for period in reversed(purse.periods) if period.start <= charged_at), None):
        period.returned += amount


def note_reading(purse: Purse, balance: int | None, now: float) -> None:
    """Call this once `purse.recent` holds only what the reading may not show."""
    if balance is None:
        return
    if purse.periods and purse.compared is not None:
        period, fall = purse.periods[-1], purse.compared - balance
        period.fell, period.rose, period.end = period.fell + max(0, fall), period.rose + max(0, -fall), now
        purse.falls = [(at, amount) for at, amount in purse.falls if at > now - _DISCOVERY]
        if fall > 0 and purse.falls and purse.falls[-1][0] >= now:
            purse.falls[-1] = purse.falls[-1][0], purse.falls[-1][1] + fall
        elif fall > 0:
            purse.falls.append((now + _MERGE_WITHIN, fall))
    purse.compared = balance
    if not purse.periods or now - purse.periods[-1].start >= _PERIOD:
        unshown = sum(amount for _, amount in purse.recent if amount > 0)
        purse.periods = [*_last_day(purse, now), Period(now, now, unshown)]


def _last_day(purse: Purse, now: float) -> list[Period]:
    return [period for period in purse.periods if period.end > now - _DAY]


def charged(purse: Purse, now: float) -> int:
    return sum(period.charged - period.returned for period in _last_day(purse, now))


def unexplained(purse: Purse, unit: str, now: float, *, discovering: bool = False) -> int | None:
    """None if there is no balance to compare. With `discovering`, the newest falls may yet be explained."""
    if purse.compared is None:
        return None
    periods = _last_day(purse, now)
    fell = sum(period.fell for period in periods)
    # Money that the ledger gave back shows as a smaller fall, or as a rise, or has yet to show.
    as_rises = sum(period.rose for period in periods) - sum(amount for _, amount in purse.recent if amount < 0)
    explained = charged(purse, now) + min(as_rises, sum(period.returned for period in periods))
    explained += (periods[0].unshown if periods else 0) + purse.pending + purse.reserved
    if discovering:
        explained += sum(amount for at, amount in purse.falls if at > now - _DISCOVERY)
    return fell - explained if fell - explained >= _last_digit(unit, purse.compared, fell) else 0


def _last_digit(unit: str, *amounts: int) -> int:
    """A provider may round the balance that it shows, to cents or whole units at the coarsest."""
    step = ONE // 100 if unit == USD else ONE
    while any(amount % step for amount in amounts):
        step //= 10
    return step


def still_discovering(holds: Iterable[Hold]) -> set[str]:
    """The accounts on which the provider may have billed something that the gateway is about to learn of."""
    return {
        hold.payer.account
        for hold in holds
        if hold.state in ("live", "permit") or hold.estimated or (hold.state == "uncertain" and hold.meter)
    }


def alarming(book: Book, account: Account, unit: str) -> int:
    """The unexplained amount if it passes a tenth of the ledger's figure, else 0."""
    purse = account.purses[unit]
    allowed = max(0, charged(purse, book.now)) // 10
    if (unexplained(purse, unit, book.now) or 0) <= allowed:
        return 0
    amount = unexplained(purse, unit, book.now, discovering=account.id in still_discovering(book.scan(Hold))) or 0
    return amount if amount > allowed else 0
