"""The running figure: what an account can spend, known better than its provider's lagging balance tells it."""

from msgspec import Struct

from gateway.ledger import unexplained
from gateway.ledger.book import Book
from gateway.ledger.records import Account, Hold, Payer, Purse

_MOST_RECENT = 64
_MERGE_WITHIN = 0.25


class Reading(Struct, frozen=True):
    """A provider's word on an account."""

    amounts: dict[str, int | None]  # by unit, in the order of use; None where there is no limit
    identity: str | None = None  # the same for every secret of one account
    binding: bool = True
    exempt: tuple[str, ...] = ()
    free_seats: int | None = None
    all_seats: int | None = None
    running: int = 0  # used by running sessions, which `amounts` may not allow for
    balances: dict[str, int | None] = {}  # where limits or a freeze make an amount differ from the money in the account


def account_of(book: Book, payer: Payer) -> Account:
    return book.ensure(Account, payer.account)


def purse_of(book: Book, hold: Hold) -> Purse:
    account = account_of(book, hold.payer)
    book.put(account)
    return account.purses.get(hold.unit) or account.purses.setdefault(hold.unit, Purse())


def move(book: Book, hold: Hold, *, pending: int = 0, reserved: int = 0, charged: int = 0) -> None:
    purse = purse_of(book, hold)
    purse.pending += pending
    purse.reserved += reserved
    if purse.figure is not None:
        purse.figure -= pending + reserved + charged
    if charged:
        _remember(purse, book.now, charged)
        unexplained.note_charge(purse, charged)


def give_back(book: Book, hold: Hold, amount: int) -> None:
    """Return money that the provider had taken."""
    purse = purse_of(book, hold)
    if purse.figure is not None:
        # A reading that raised the figure since the charge may have been this very refund.
        purse.figure += max(0, amount - (purse.raised - hold.raised))
    _remember(purse, book.now, -amount)
    unexplained.note_return(purse, amount, hold.at)


def _remember(purse: Purse, now: float, amount: int) -> None:
    recent = purse.recent
    if recent and recent[-1][0] >= now and (recent[-1][1] > 0) == (amount > 0):
        recent[-1] = recent[-1][0], recent[-1][1] + amount
        return
    recent.append((now + _MERGE_WITHIN, amount))
    if len(recent) > _MOST_RECENT:
        # Folding old changes into later times only makes them count for longer.
        old, until = recent[: _MOST_RECENT // 2], recent[_MOST_RECENT // 2 - 1][0]
        charges, refunds = sum(max(change, 0) for _, change in old), sum(min(change, 0) for _, change in old)
        recent[: _MOST_RECENT // 2] = [(until, charges), (until, refunds)]


def claim_reading(book: Book, id: str, spacing: float) -> tuple[bool, Account, float]:
    """Take the turn to read the balance, unless a replica has just had it."""
    account = book.ensure(Account, id)
    mine = not 0 <= book.now - account.claimed_at < spacing
    if mine:
        account.claimed_at, account.failed = book.now, False
        book.put(account)
    return mine, account, book.now


def reading_failed(book: Book, id: str, secret_at_fault: bool) -> None:
    account = book.ensure(Account, id)
    if secret_at_fault:
        account.claimed_at = 0  # give the turn to the account's other secrets
    else:
        account.failed = True
    book.put(account)


def apply_reading(book: Book, id: str, reading: Reading, asked_at: float, lag: float, live: int | None) -> None:
    """`live` is the number of sessions that were running when the reading was asked for, if known."""
    account = book.ensure(Account, id)
    if asked_at < account.read_at <= book.now:
        return  # overtaken by a newer reading
    account.read_at, account.units, account.failed = asked_at, list(reading.amounts), False
    account.claimed_at, account.exempt = max(account.claimed_at, asked_at), list(reading.exempt)
    for unit, shown in reading.amounts.items():
        purse = account.purses.setdefault(unit, Purse())
        _clamp(purse, shown, reading, asked_at - lag)
        unexplained.note_reading(purse, reading.balances.get(unit, shown) if reading.binding else None, book.now)
    account.seats = None
    if reading.free_seats is not None:
        seats = reading.free_seats + (account.live if live is None else live)
        account.seats = min(seats, reading.all_seats or seats)
    book.put(account)


def _clamp(purse: Purse, shown: int | None, reading: Reading, shown_up_to: float) -> None:
    refunded_since_last = -sum(change for _, change in purse.recent if change < 0)
    purse.recent = [(at, change) for at, change in purse.recent if at > shown_up_to]
    before, purse.shown = purse.shown, shown
    if shown is None or not reading.binding:
        purse.figure = None
        return
    unshown = max(purse.pending, reading.running) + sum(change for _, change in purse.recent if change > 0)
    lowest = shown - purse.reserved - unshown
    highest = shown - purse.reserved - sum(change for _, change in purse.recent if change < 0)
    if reading.running > purse.pending:
        highest = lowest  # Sessions that the figure knows nothing of are running, and may not show in the reading.
    if purse.figure is None or before is None:
        purse.figure = lowest
        return
    # A rise that no refund explains is a top-up, however many charges are still to show.
    top_up = max(0, shown - before - refunded_since_last)
    figure = min(max(purse.figure + top_up, lowest), highest)
    purse.raised += max(0, figure - purse.figure)
    purse.figure = figure
