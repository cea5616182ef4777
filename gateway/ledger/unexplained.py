"""How much more an account's balance fell in the last day than the ledger charged.

Each doubt is settled in the ledger's favour, so that the figure is never above the truth. A top-up can hide a fall,
but nothing makes one up.
"""

from collections.abc import Iterable

from gateway.ledger.records import Account, AccountFunds, Change, Hold, Period
from gateway.ledger.transaction import Transaction
from gateway.money import ONE, USD

_DAY = 86400
_PERIOD = 3600
_DISCOVERY = 120  # seconds within which the gateway learns of a session or a final figure
_MERGE_WITHIN = 10


def charges(changes: list[Change]) -> int:
    return sum(max(0, change.amount) for change in changes)


def refunds(changes: list[Change]) -> int:
    return sum(max(0, -change.amount) for change in changes)


def note_charge(funds: AccountFunds, amount: int) -> None:
    if funds.periods:
        funds.periods[-1].charged += amount


def note_return(funds: AccountFunds, amount: int, charged_at: float) -> None:
    """A refund or a correction counts only while its charge does."""
    if period := next((period for period in reversed(funds.periods) if period.start <= charged_at), None):
        period.returned += amount


def note_reading(funds: AccountFunds, balance: int | None, now: float) -> None:
    """Call this once `funds.recent` holds only what the reading may not show."""
    if balance is None:
        return
    if funds.periods and funds.compared is not None:
        period, fall = funds.periods[-1], funds.compared - balance
        period.fell, period.rose, period.end = period.fell + max(0, fall), period.rose + max(0, -fall), now
        funds.falls = [(at, amount) for at, amount in funds.falls if at > now - _DISCOVERY]
        if fall > 0 and funds.falls and funds.falls[-1][0] >= now:
            funds.falls[-1] = funds.falls[-1][0], funds.falls[-1][1] + fall
        elif fall > 0:
            funds.falls.append((now + _MERGE_WITHIN, fall))
    funds.compared = balance
    if not funds.periods or now - funds.periods[-1].start >= _PERIOD:
        unshown = charges(funds.recent)
        funds.periods = [*_last_day(funds, now), Period(now, now, unshown)]


def _last_day(funds: AccountFunds, now: float) -> list[Period]:
    return [period for period in funds.periods if period.end > now - _DAY]


def charged(funds: AccountFunds, now: float) -> int:
    return sum(period.charged - period.returned for period in _last_day(funds, now))


def unexplained(funds: AccountFunds, unit: str, now: float, *, discovering: bool = False) -> int | None:
    """None if there is no balance to compare. With `discovering`, the newest falls may yet be explained."""
    if funds.compared is None:
        return None
    periods = _last_day(funds, now)
    fell = sum(period.fell for period in periods)
    # Money that the ledger gave back shows as a smaller fall, or as a rise, or has yet to show.
    as_rises = sum(period.rose for period in periods) + refunds(funds.recent)
    explained = charged(funds, now) + min(as_rises, sum(period.returned for period in periods))
    explained += (periods[0].unshown if periods else 0) + funds.pending + funds.reserved
    if discovering:
        explained += sum(amount for at, amount in funds.falls if at > now - _DISCOVERY)
    return fell - explained if fell - explained >= _last_digit(unit, funds.compared, fell) else 0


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


def alarming(tx: Transaction, account: Account, unit: str) -> int:
    """The unexplained amount if it passes a tenth of the ledger's figure, else 0."""
    funds = account.funds[unit]
    allowed = max(0, charged(funds, tx.now)) // 10
    if (unexplained(funds, unit, tx.now) or 0) <= allowed:
        return 0
    amount = unexplained(funds, unit, tx.now, discovering=account.id in still_discovering(tx.watched_holds())) or 0
    return amount if amount > allowed else 0
