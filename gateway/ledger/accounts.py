"""The running figure: what an account can spend, known better than its provider's lagging balance tells it."""

from gateway.billing import BalanceReading
from gateway.ledger import unexplained
from gateway.ledger.records import Account, AccountFunds, Change, Hold, Payer
from gateway.ledger.transaction import Transaction
from gateway.ledger.unexplained import charges, refunds

_MOST_RECENT = 64
_MERGE_WITHIN = 0.25
_CLOCK_SLACK = 1.0  # Each replica knows the store's time only to within a round trip.


def account_of(tx: Transaction, payer: Payer) -> Account:
    return tx.ensure(Account, payer.account)


def funds_of(tx: Transaction, hold: Hold) -> AccountFunds:
    account = account_of(tx, hold.payer)
    tx.put(account)
    return account.funds.get(hold.unit) or account.funds.setdefault(hold.unit, AccountFunds())


def move(tx: Transaction, hold: Hold, *, pending: int = 0, reserved: int = 0, charged: int = 0) -> None:
    funds = funds_of(tx, hold)
    funds.pending += pending
    funds.reserved += reserved
    if funds.figure is not None:
        funds.figure -= pending + reserved + charged
    if charged:
        _remember(funds, tx.now, charged)
        unexplained.note_charge(funds, charged)


def give_back(tx: Transaction, hold: Hold, amount: int) -> None:
    """Return money that the provider had taken."""
    funds = funds_of(tx, hold)
    if funds.figure is not None:
        # A reading that raised the figure since the charge may have been this very refund.
        funds.figure += max(0, amount - (funds.raised - hold.raised))
    _remember(funds, tx.now, -amount)
    unexplained.note_return(funds, amount, hold.at)


def _remember(funds: AccountFunds, now: float, amount: int) -> None:
    recent = funds.recent
    if recent and recent[-1].until >= now and (recent[-1].amount > 0) == (amount > 0):
        recent[-1].amount += amount
        return
    recent.append(Change(now + _MERGE_WITHIN, amount))
    if len(recent) > _MOST_RECENT:
        # Folding old changes into later times only makes them count for longer.
        old = recent[: _MOST_RECENT // 2]
        recent[: len(old)] = [Change(old[-1].until, charges(old)), Change(old[-1].until, -refunds(old))]


def claim_reading(tx: Transaction, id: str, spacing: float) -> tuple[bool, Account, float]:
    """Take the turn to read the balance, unless a replica has just had it."""
    account = tx.ensure(Account, id)
    mine = not -_CLOCK_SLACK <= tx.now - account.claimed_at < spacing
    if mine:
        account.claimed_at, account.failed = tx.now, False
        tx.put(account)
    return mine, account, tx.now


def reading_failed(tx: Transaction, id: str, secret_at_fault: bool) -> None:
    account = tx.ensure(Account, id)
    if secret_at_fault:
        account.claimed_at = 0  # give the turn to the account's other secrets
    else:
        account.failed = True
    tx.put(account)


def apply_reading(
    tx: Transaction, id: str, reading: BalanceReading, asked_at: float, lag: float, live: int | None
) -> None:
    """`live` is the number of sessions that were running when the reading was asked for, if known."""
    account = tx.ensure(Account, id)
    if asked_at < account.read_at <= tx.now + _CLOCK_SLACK:
        return  # overtaken by a newer reading
    account.read_at, account.units, account.failed = asked_at, list(reading.amounts), False
    account.claimed_at, account.exempt = max(account.claimed_at, asked_at), list(reading.exempt)
    for unit, shown in reading.amounts.items():
        funds = account.funds.setdefault(unit, AccountFunds())
        _clamp(funds, shown, reading, asked_at - lag)
        unexplained.note_reading(funds, reading.balances.get(unit, shown) if reading.binding else None, tx.now)
    account.sessions_allowed = None
    if reading.free_sessions is not None:
        sessions_allowed = reading.free_sessions + (account.live if live is None else live)
        account.sessions_allowed = min(sessions_allowed, reading.max_sessions or sessions_allowed)
    tx.put(account)


def _clamp(funds: AccountFunds, shown: int | None, reading: BalanceReading, shown_up_to: float) -> None:
    refunded_since_last = refunds(funds.recent)
    funds.recent = [change for change in funds.recent if change.until > shown_up_to]
    before, funds.shown = funds.shown, shown
    if shown is None or not reading.binding:
        funds.figure = None
        return
    unshown = max(funds.pending, reading.running) + charges(funds.recent)
    lowest = shown - funds.reserved - unshown
    highest = shown - funds.reserved + refunds(funds.recent)
    if reading.running > funds.pending:
        highest = lowest  # Sessions that the figure knows nothing of are running, and may not show in the reading.
    if funds.figure is None or before is None:
        funds.figure = lowest
        return
    # A rise that no refund explains is a top-up, however many charges are still to show.
    top_up = max(0, shown - before - refunded_since_last)
    figure = min(max(funds.figure + top_up, lowest), highest)
    funds.raised += max(0, figure - funds.figure)
    funds.figure = figure
