"""Admission: check the account and every budget, and write the hold, in one step."""

from collections.abc import Sequence
from functools import lru_cache, partial

from msgspec import Struct, structs

from gateway.ledger import allowances, budgets, leases, rooms
from gateway.ledger.accounts import account_of, funds_of, move
from gateway.ledger.affording import Shortfall, afford, overlooked
from gateway.ledger.budgets import Limits
from gateway.ledger.rates import spread
from gateway.ledger.records import Account, Allowance, Hold, Renames, Replay, Scope
from gateway.ledger.scopes import SHARED, ids_for, team_scope
from gateway.ledger.session_counts import count_session
from gateway.ledger.sizing import Headroom, Margin, Sizing, headroom, margins, sized
from gateway.ledger.totals import weight
from gateway.ledger.transaction import Drift, Transaction, Want
from gateway.money import ONE, divide_up, format_amount

_REPLAY_LIFETIME = 86400


class Admission(Struct, gc=False):
    now: float
    hold: Hold | None = None  # None: do not forward
    shortfall: Shortfall | None = None  # beside a hold, what shadow mode let through
    remaining: int | None = None  # after this call, in its unit, under the tightest limit
    replay: Replay | None = None  # with no reply in it, the first call is still in flight
    repeat: bool = False  # the hold is that of an earlier, uncertain attempt
    amount: int = 0  # what it needs, once it is sized
    tokens: int = 0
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
    if draft.lease and (lease := tx.get(Hold, draft.lease)):  # A session keeps the labels that admitted it.
        draft = structs.replace(draft, payer=structs.replace(draft.payer, labels=lease.payer.labels))
    verdict = assess(tx, draft, limits, not force, sizing)
    if force:
        verdict.shortfall = None
    elif verdict.shortfall and not overlooked(verdict.shortfall, limits):
        return verdict
    hold = verdict.hold = structs.replace(
        draft, amount=verdict.amount, tokens=verdict.tokens, at=tx.now, deadline=tx.now + lasts
    )
    hold.raised = funds_of(tx, hold).raised
    if verdict.remaining is not None:
        note += f"; {format_amount(verdict.remaining)} left under the tightest limit"
    if tx.is_optimistic and verdict.remaining is not None:
        tx.afterwards(partial(_correct_remaining, verdict, margins(tx, hold, limits)))
    if verdict.shortfall:
        note += f"; shadow mode overlooked {verdict.shortfall.reason}"
    (_, first), *later = parts = spread(hold, tx.now)
    budgets.append(tx, hold, "hold", held=first, calls=1, held_tokens=hold.tokens, note=note)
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


def records_of(hold: Hold, limits: Limits, now: float) -> Sequence[Want]:
    """What admitting or settling a hold is likely to read, so that a batch can load it all at once."""
    payer = hold.payer
    wants = _records_of(payer.account, payer.provider, payer.team, payer.key)
    for limit in limits.budgets:
        if not limit.is_plain and (value := allowances.each_value(limit, payer, hold.operation, {})) is not None:
            id, kept = allowances.definition(limit, limit.unit or hold.unit)
            wants += ((Allowance, allowances.allowance_id(id, allowances.window_of(kept, now)[0], value)),)
    return wants


@lru_cache(maxsize=16384)
def _records_of(account: str, provider: str, team: str, key: str) -> tuple[Want, ...]:
    return (Account, account), (Renames, "teams"), *((Scope, id) for id in (SHARED, *ids_for(provider, team, key)))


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
    room = headroom(tx, hold, limits, sizing) if sizing else None
    if sizing and room and (amount := sized(hold.amount, sizing, room)) < hold.amount:
        tokens = min(hold.tokens, sizing.tokens.within(amount)) if sizing.tokens else hold.tokens
        hold = structs.replace(hold, amount=amount, tokens=tokens)
    shortfall, remaining = afford(tx, hold, limits, spread(hold, tx.now), calls=1, alerts=alerts)
    if is_paused(tx, hold):
        shortfall = Shortfall("paused", hold.amount, 0, hold.unit)
    elif shortfall or limits.max_cost or hold.meter or hold.token or hold.lease:
        found = [own for own in (_over_max_cost(hold, limits), shortfall, too_many_sessions(tx, hold, limits)) if own]
        shortfall = min(found, key=lambda own: overlooked(own, limits), default=None)
    return Admission(tx.now, None, shortfall, remaining, amount=hold.amount, tokens=hold.tokens, room=room)


def is_paused(tx: Transaction, hold: Hold) -> bool:
    return bool(hold.payer.team) and team_scope(tx, hold.payer.team).paused


def _over_max_cost(hold: Hold, limits: Limits) -> Shortfall | None:
    if limits.max_cost is None:
        return None
    unit = limits.max_cost.unit or hold.unit
    required = divide_up(hold.amount * weight(unit, hold), ONE)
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
        ("team", team_scope(tx, hold.payer.team).sessions, limits.team_sessions),
        ("provider", tx.ensure(Scope, f"provider:{hold.payer.provider}").sessions, at_provider),
        ("account", account.starting + account.live, account.sessions_allowed),
    ):
        if most is not None and taken >= most:
            return Shortfall("max_sessions", (taken + 1) * ONE, most * ONE, "sessions", whose=whose)
    return None
