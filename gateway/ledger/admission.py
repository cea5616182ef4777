"""Admission: check the account and every budget, and write the hold, in one step."""

from collections.abc import Sequence
from functools import lru_cache, partial

from msgspec import Struct, structs

from gateway.ledger import budgets, leases, rooms
from gateway.ledger.accounts import account_of, funds_of, move
from gateway.ledger.budgets import Limits
from gateway.ledger.rates import spread
from gateway.ledger.records import Account, Hold, Limit, Payer, Replay, Scope, WindowTotal
from gateway.ledger.session_counts import count_session
from gateway.ledger.sizing import Headroom, Margin, Sizing, headroom, margins, sized
from gateway.ledger.transaction import Drift, Transaction, Want
from gateway.ledger.windows import FOREVER
from gateway.money import CALLS, ONE, divide_up, format_amount

_REPLAY_LIFETIME = 86400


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
    amount: int = 0  # what it needs, once it is sized
    room: Headroom | None = None  # before this call, if it was sized


def admit(
    tx: Transaction,
    draft: Hold,
    limits: Limits,
    lasts: float,
    note: str = "",
    force: bool = False,
    sizing: Sizing | None = None,
) -> Admission:
    """`force` is for money that is already spent: it is recorded and never refused."""
    if draft.replay and (earlier := _earlier_attempt(tx, draft)):
        return earlier
    verdict = assess(tx, draft, limits, not force, sizing)
    if force:
        verdict.shortfall = None
    elif verdict.shortfall and not overlooked(verdict.shortfall, limits):
        return verdict
    hold = verdict.hold = structs.replace(draft, amount=verdict.amount, at=tx.now, deadline=tx.now + lasts)
    hold.raised = funds_of(tx, hold).raised
    if verdict.remaining is not None:
        note += f"; {format_amount(verdict.remaining)} left under the tightest limit"
    if tx.is_optimistic and verdict.remaining is not None:
        tx.afterwards(partial(_correct_remaining, verdict, margins(tx, hold, limits)))
    if verdict.shortfall:
        note += f"; shadow mode overlooked {verdict.shortfall.reason}"
    (_, first), *later = parts = spread(hold, tx.now)
    budgets.append(tx, hold, "hold", held=first, calls=1, note=note)
    for at, amount in later:
        hold.parts = parts
        budgets.append(tx, hold, "hold", held=amount, at=at)
    move(tx, hold, pending=hold.amount)
    tx.put(hold)
    if hold.replay:
        tx.put(Replay(id=hold.replay, hold=hold.id, expires=tx.now + _REPLAY_LIFETIME))
    if hold.lease:
        leases.open_lease(tx, hold)
    elif hold.meter:
        hold.meter = structs.replace(hold.meter)
        count_session(tx, hold)
        rooms.note_start(tx, hold)
    return verdict


def _correct_remaining(verdict: Admission, before: list[Margin], drift: Drift) -> None:
    """Other replicas may have spent since these totals were last read."""
    verdict.remaining = max(0, min(margin.really_left(drift) for margin in before) - verdict.amount)


@lru_cache(maxsize=4096)
def records_of(payer: Payer) -> tuple[Want, ...]:
    """What admitting or settling this payer's call reads, so that a batch can load it all at once."""
    return (Account, payer.account), *((Scope, id) for id in budgets.scope_ids(payer))


def overlooked(shortfall: Shortfall, limits: Limits) -> bool:
    """Shadow mode lets everything through, except what an operator has stopped by hand."""
    return limits.shadow and shortfall.reason not in ("paused", "stopped")


def _earlier_attempt(tx: Transaction, draft: Hold) -> Admission | None:
    replay = tx.get(Replay, draft.replay)
    if replay is None:
        return None
    first = tx.get(Hold, replay.hold)
    if replay.status or (first and first.state == "held"):
        return Admission(tx.now, replay=replay)
    return Admission(tx.now, first, repeat=True, amount=first.amount) if first and first.state == "uncertain" else None


def assess(
    tx: Transaction, hold: Hold, limits: Limits, alerts: bool = False, sizing: Sizing | None = None
) -> Admission:
    """Says whether this hold would be admitted, and writes no hold."""
    room = headroom(tx, hold, limits) if sizing else None
    if sizing and room:
        hold = structs.replace(hold, amount=sized(hold.amount, sizing, room))
    shortfall, remaining = afford(tx, hold, limits, spread(hold, tx.now), calls=1, alerts=alerts)
    if is_paused(tx, hold):
        shortfall = Shortfall("paused", hold.amount, 0, hold.unit)
    else:
        shortfall = _over_max_cost(hold, limits) or shortfall or too_many_sessions(tx, hold, limits)
    return Admission(tx.now, shortfall=shortfall, remaining=remaining, amount=hold.amount, room=room)


def is_paused(tx: Transaction, hold: Hold) -> bool:
    return bool(hold.payer.team) and tx.ensure(Scope, f"team:{hold.payer.team}").paused


def afford(
    tx: Transaction,
    hold: Hold,
    limits: Limits,
    slices: Sequence[tuple[float, int]],
    *,
    calls: int = 0,
    alerts: bool = False,
) -> tuple[Shortfall | None, int | None]:
    """Check amounts, each due at its own time. Returns what falls short, if anything, and what would remain."""
    shortfalls: list[Shortfall] = []
    remaining: int | None = None
    for limit in limits.budgets:
        unit = limit.unit or hold.unit
        factor = ONE if unit == CALLS else budgets.weight(unit, hold)
        if not factor or not budgets.covers(limit, hold.payer.provider, hold.operation):
            continue
        for total, amount in _by_window(tx, limit, unit, slices):
            required = (calls * ONE * (total.start <= tx.now) if unit == CALLS else amount) * factor
            total.limit = limit.amount + total.granted
            available = max(0, total.limit * ONE - total.spent - total.held)
            _rely(tx, total, ("spent", "held"), required, total.limit * ONE - total.spent - total.held, 1)
            if required > available:
                reason = "call_limit" if unit == CALLS else f"{limit.scope}_budget"
                resets_at = budgets.resets_at(total)
                shortfalls.append(Shortfall(reason, divide_up(required, ONE), available // ONE, unit, limit, resets_at))
                if alerts and total.warned < 100 and required <= total.limit * ONE < total.spent + required:
                    budgets.warn(tx, f"{limit.scope}:{limit.name}", total, 100)
            if unit != CALLS:
                left = max(0, available - required) // factor
                remaining = left if remaining is None else min(remaining, left)
    # Name the budget that will block for longest, and money before a count of calls.
    worst = max(shortfalls, key=lambda short: (short.unit != CALLS, short.resets_at or FOREVER), default=None)
    funds = account_of(tx, hold.payer).funds.get(hold.unit)
    if funds and funds.figure is not None and not limits.ignores_balance:
        required, available = sum(amount for _, amount in slices), max(0, funds.figure - limits.keep)
        _rely(tx, funds, ("figure",), required, funds.figure - limits.keep, -1)
        if required > available and (worst is None or worst.unit == CALLS):
            worst = Shortfall("account_balance", required, available, hold.unit)
        left = max(0, available - required)
        remaining = left if remaining is None else min(remaining, left)
    return worst, remaining


def _rely(tx: Transaction, part: object, counters: tuple[str, ...], required: int, available: int, sign: int) -> None:
    """What fits must still fit at the commit. What does not must have been short at some moment since it was asked.

    `sign` is 1 if these counters rise with spending.
    """
    if tx.is_optimistic and required:
        slack, fits = available - required, required <= available
        rise, fall = (slack, None) if fits else (None, -slack - 1)
        rise, fall = (rise, fall) if sign > 0 else (fall, rise)
        tx.relies_on(part, counters, rise=rise, fall=fall, only_if_old=not fits)


def _by_window(
    tx: Transaction, limit: Limit, unit: str, slices: Sequence[tuple[float, int]]
) -> list[tuple[WindowTotal, int]]:
    sums: list[tuple[WindowTotal, int]] = []
    for at, amount in slices:
        if sums and at < sums[-1][0].end:
            sums[-1] = sums[-1][0], sums[-1][1] + amount
        else:
            sums.append((budgets.total_for(tx, limit, unit, at), amount))
    return sums


def _over_max_cost(hold: Hold, limits: Limits) -> Shortfall | None:
    if limits.max_cost is None:
        return None
    unit = limits.max_cost.unit or hold.unit
    required = divide_up(hold.amount * budgets.weight(unit, hold), ONE)
    return Shortfall("max_cost", required, limits.max_cost.amount, unit) if required > limits.max_cost.amount else None


def too_many_sessions(tx: Transaction, hold: Hold, limits: Limits) -> Shortfall | None:
    lease = tx.get(Hold, hold.lease) if hold.lease else None
    if lease and lease.meter:
        if lease.meter.stop:
            return Shortfall("stopped")
        too_long = limits.session_length is not None and tx.now - lease.at >= limits.session_length
        return Shortfall("max_session_length") if too_long else None
    if not (hold.meter or hold.token or hold.lease):
        return None
    account = account_of(tx, hold.payer)
    at_provider = None if hold.meter and hold.meter.uncounted else limits.provider_sessions
    for whose, taken, most in (
        ("team", tx.ensure(Scope, f"team:{hold.payer.team}").sessions, limits.team_sessions),
        ("provider", tx.ensure(Scope, f"provider:{hold.payer.provider}").sessions, at_provider),
        ("account", account.starting + account.live, account.sessions_allowed),
    ):
        if most is not None and taken >= most:
            return Shortfall("max_sessions", (taken + 1) * ONE, most * ONE, "sessions", whose=whose)
    return None
