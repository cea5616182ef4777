"""Admission: check the account and every budget, and write the hold, in one step."""

from collections.abc import Sequence

from msgspec import Struct, structs

from gateway.ledger import budgets, leases, rooms
from gateway.ledger.accounts import account_of, move, purse_of
from gateway.ledger.book import Book
from gateway.ledger.rates import spread
from gateway.ledger.records import Hold, Limit, Replay, Scope, Tally
from gateway.ledger.seats import take_seat
from gateway.ledger.windows import FOREVER
from gateway.money import CALLS, ONE, Quantity, divide_up, format_amount

_REPLAY_LIFETIME = 86400


class Terms(Struct, frozen=True):
    """Everything that limits one caller at one provider."""

    limits: tuple[Limit, ...] = ()
    keep: int = 0
    ignores_balance: bool = False
    max_cost: Quantity | None = None
    team_sessions: int | None = None
    provider_sessions: int | None = None
    session_length: float | None = None
    shadow: bool = False


class Shortfall(Struct, frozen=True, gc=False):
    reason: str
    required: int = 0
    available: int = 0
    unit: str = ""
    limit: Limit | None = None
    resets_at: int | None = None
    whose: str = ""


class Admission(Struct, gc=False):
    now: float
    hold: Hold | None = None  # None: do not forward
    shortfall: Shortfall | None = None  # beside a hold, what shadow mode let through
    remaining: int | None = None  # after this call, in its unit, under the tightest limit
    replay: Replay | None = None  # with no reply in it, the first call is still in flight
    repeat: bool = False  # the hold is that of an earlier, uncertain attempt


def admit(book: Book, draft: Hold, terms: Terms, lasts: float, note: str = "", force: bool = False) -> Admission:
    """`force` is for money that is already spent: it is recorded and never refused."""
    if draft.replay and (earlier := _earlier_attempt(book, draft)):
        return earlier
    verdict = assess(book, draft, terms, alerts=not force)
    if force:
        verdict.shortfall = None
    elif verdict.shortfall and not overlooked(verdict.shortfall, terms):
        return verdict
    hold = verdict.hold = structs.replace(draft, at=book.now, deadline=book.now + lasts)
    hold.raised = purse_of(book, hold).raised
    if verdict.remaining is not None:
        note += f"; {format_amount(verdict.remaining)} left under the tightest limit"
    if verdict.shortfall:
        note += f"; shadow mode overlooked {verdict.shortfall.reason}"
    (_, first), *later = parts = spread(hold, book.now)
    budgets.append(book, hold, "hold", held=first, calls=1, note=note)
    for at, amount in later:
        hold.parts = parts
        budgets.append(book, hold, "hold", held=amount, at=at)
    move(book, hold, pending=hold.amount)
    book.put(hold)
    if hold.replay:
        book.put(Replay(id=hold.replay, hold=hold.id, expires=book.now + _REPLAY_LIFETIME))
    if hold.lease:
        leases.open_lease(book, hold)
    elif hold.meter:
        hold.meter = structs.replace(hold.meter)
        take_seat(book, hold)
        rooms.note_start(book, hold)
    return verdict


def overlooked(shortfall: Shortfall, terms: Terms) -> bool:
    """Shadow mode lets everything through, except what an operator has stopped by hand."""
    return terms.shadow and shortfall.reason not in ("paused", "stopped")


def _earlier_attempt(book: Book, draft: Hold) -> Admission | None:
    replay = book.get(Replay, draft.replay)
    if replay is None:
        return None
    first = book.get(Hold, replay.hold)
    if replay.status or (first and first.state == "held"):
        return Admission(book.now, replay=replay)
    return Admission(book.now, first, repeat=True) if first and first.state == "uncertain" else None


def assess(book: Book, hold: Hold, terms: Terms, alerts: bool = False) -> Admission:
    """Would this hold be admitted?"""
    shortfall, remaining = afford(book, hold, terms, spread(hold, book.now), calls=1, alerts=alerts)
    if is_paused(book, hold):
        shortfall = Shortfall("paused", hold.amount, 0, hold.unit)
    else:
        shortfall = _too_dear(hold, terms) or shortfall or no_seat(book, hold, terms)
    return Admission(book.now, shortfall=shortfall, remaining=remaining)


def is_paused(book: Book, hold: Hold) -> bool:
    return bool(hold.payer.team) and book.ensure(Scope, f"team:{hold.payer.team}").paused


def afford(
    book: Book,
    hold: Hold,
    terms: Terms,
    slices: Sequence[tuple[float, int]],
    *,
    calls: int = 0,
    alerts: bool = False,
) -> tuple[Shortfall | None, int | None]:
    """Check amounts, each due at its own time. Returns what falls short, if anything, and what would remain."""
    shortfalls: list[Shortfall] = []
    remaining: int | None = None
    for limit in terms.limits:
        unit = limit.unit or hold.unit
        factor = ONE if unit == CALLS else budgets.weight(unit, hold)
        if not factor or not budgets.covers(limit, hold.payer.provider, hold.operation):
            continue
        for tally, amount in _by_window(book, limit, unit, slices):
            required = (calls * ONE * (tally.start <= book.now) if unit == CALLS else amount) * factor
            tally.limit = limit.amount + tally.granted
            available = max(0, tally.limit * ONE - tally.spent - tally.held)
            if required > available:
                reason = "call_limit" if unit == CALLS else f"{limit.scope}_budget"
                resets_at = budgets.resets_at(tally)
                shortfalls.append(Shortfall(reason, divide_up(required, ONE), available // ONE, unit, limit, resets_at))
                if alerts and tally.warned < 100 and required <= tally.limit * ONE < tally.spent + required:
                    budgets.warn(book, f"{limit.scope}:{limit.name}", tally, 100)
            if unit != CALLS:
                left = max(0, available - required) // factor
                remaining = left if remaining is None else min(remaining, left)
    # Name the budget that will block for longest, and money before a count of calls.
    worst = max(shortfalls, key=lambda short: (short.unit != CALLS, short.resets_at or FOREVER), default=None)
    purse = account_of(book, hold.payer).purses.get(hold.unit)
    if purse and purse.figure is not None and not terms.ignores_balance:
        required, available = sum(amount for _, amount in slices), max(0, purse.figure - terms.keep)
        if required > available and (worst is None or worst.unit == CALLS):
            worst = Shortfall("account_balance", required, available, hold.unit)
        left = max(0, available - required)
        remaining = left if remaining is None else min(remaining, left)
    return worst, remaining


def _by_window(book: Book, limit: Limit, unit: str, slices: Sequence[tuple[float, int]]) -> list[tuple[Tally, int]]:
    sums: list[tuple[Tally, int]] = []
    for at, amount in slices:
        if sums and at < sums[-1][0].end:
            sums[-1] = sums[-1][0], sums[-1][1] + amount
        else:
            sums.append((budgets.tally_for(book, limit, unit, at), amount))
    return sums


def _too_dear(hold: Hold, terms: Terms) -> Shortfall | None:
    if terms.max_cost is None:
        return None
    unit = terms.max_cost.unit or hold.unit
    required = divide_up(hold.amount * budgets.weight(unit, hold), ONE)
    return Shortfall("max_cost", required, terms.max_cost.amount, unit) if required > terms.max_cost.amount else None


def no_seat(book: Book, hold: Hold, terms: Terms) -> Shortfall | None:
    lease = book.get(Hold, hold.lease) if hold.lease else None
    if lease and lease.meter:
        if lease.meter.stop:
            return Shortfall("stopped")
        too_long = terms.session_length is not None and book.now - lease.at >= terms.session_length
        return Shortfall("max_session_length") if too_long else None
    if not (hold.meter or hold.permit or hold.lease):
        return None
    account = account_of(book, hold.payer)
    at_provider = None if hold.meter and hold.meter.uncounted else terms.provider_sessions
    for whose, taken, most in (
        ("team", book.ensure(Scope, f"team:{hold.payer.team}").sessions, terms.team_sessions),
        ("provider", book.ensure(Scope, f"provider:{hold.payer.provider}").sessions, at_provider),
        ("account", account.starting + account.live, account.seats),
    ):
        if most is not None and taken >= most:
            return Shortfall("max_sessions", (taken + 1) * ONE, most * ONE, "sessions", whose=whose)
    return None
