"""Works out which hold each row of a provider's session list belongs to."""

from collections.abc import Callable
from functools import cache

from msgspec import Struct, structs

from gateway import labels
from gateway.billing import HOSTED, SELF_HOSTED, Outcome, ProviderSession
from gateway.ledger import meters, rooms
from gateway.ledger.admission import too_many_sessions
from gateway.ledger.budgets import Limits, append
from gateway.ledger.records import Hold, Meter, Owner, Payer, UnattributedSession, digest, new_id
from gateway.ledger.scopes import team_scope
from gateway.ledger.settlement import settle
from gateway.ledger.transaction import Transaction

_ROW_LIFETIME = 30 * 86400
_CLOCK_SLACK = 5.0
_SHOWS_WITHIN = 120.0


class Watching(Struct, frozen=True):
    fund_ahead: float
    unattributed_shown_for: float


def attribute(
    tx: Transaction,
    like: Hold,
    rows: list[ProviderSession],
    me: str,
    limits_of: Callable[[Payer], Limits],
    settings: Watching,
) -> dict[str, Hold]:
    """Match rows to holds, and open one for each session begun with a minted token. Returns open holds by row.

    `like` is any hold of the account that the rows belong to.
    """
    owner_ids = {row.row: f"row:{digest(like.payer.account, row.row)[:32]}" for row in rows}
    tx.prefetch((Owner, id) for id in owner_ids.values())
    holds = cache(lambda: [hold for hold in tx.watched_holds() if hold.payer.account == like.payer.account])
    for row in sorted(rows, key=lambda row: row.started or tx.now):
        if tx.get(Owner, owner_ids[row.row]):
            continue
        id = _own_lease(tx, row, holds()) if row.self_hosted else _own_start(tx, like.payer, row)
        id = id or _adopt(tx, row, holds(), me, limits_of)
        if id is None and row.self_hosted:
            id = _own_lease(tx, structs.replace(row, room="", agent=""), holds())
        if id:
            tx.put(Owner(id=owner_ids[row.row], hold=id, payer=like.payer, expires=tx.now + _ROW_LIFETIME))
        elif not row.ended:
            _show_unattributed(tx, like, row, owner_ids[row.row], settings.unattributed_shown_for)
    ids = {row: owner.hold for row, id in owner_ids.items() if (owner := tx.get(Owner, id))}
    tx.prefetch((Hold, id) for id in ids.values())
    found = {row: hold for row, id in ids.items() if (hold := tx.get(Hold, id))}
    for row in rows:
        hold = found.get(row.row)
        if hold and hold.meter and (hold.state, hold.meter.kind, hold.owner, row.ended) == ("live", HOSTED, me, False):
            meters.follow_row(tx, hold, row, limits_of(hold.payer), settings.fund_ahead)
    return found


def _own_lease(tx: Transaction, row: ProviderSession, holds: list[Hold]) -> str | None:
    """A self-hosted session that reports through the gateway is charged by its renewals or beats."""
    for hold in holds:
        meter = hold.meter
        if meter is None or meter.kind != SELF_HOSTED or hold.state != "live" or meter.row:
            continue
        if meter.room == row.room if meter.room else _same(meter.agent, row.agent):
            meter.row = row.row
            tx.put(hold)
            return hold.id
    return None


def _own_start(tx: Transaction, payer: Payer, row: ProviderSession) -> str | None:
    owner = tx.get(Owner, meters.session_owner_id(payer.provider, row.ref)) if row.ref else None
    id = owner.hold if owner else rooms.claim_start(tx, payer.account, row.room, row.started)
    if id is None and row.room and not row.agent:
        id = rooms.claim_start(tx, payer.account, "", row.started)
    hold = tx.get(Hold, id) if id else None
    if hold and hold.meter:
        rooms.forget_start(tx, hold)
        hold.meter.row = row.row
        tx.put(hold)
    return id


def revive(tx: Transaction, id: str, row: ProviderSession, limits: Limits, ahead: float) -> Hold | None:
    """An uncertain start turns out to have opened a session."""
    hold = tx.get(Hold, id)
    if hold is None or hold.meter is None or hold.state != "uncertain":
        return None
    found = structs.replace(hold.meter, ref=row.ref, started=row.started or 0)
    return meters.begin(tx, id, found, limits, ahead, note="found in the provider's session list")


def _adopt(
    tx: Transaction, row: ProviderSession, holds: list[Hold], me: str, limits_of: Callable[[Payer], Limits]
) -> str | None:
    earlier = [hold for hold in holds if hold.at - _CLOCK_SLACK <= (row.started or tx.now)]
    mints = sorted((hold for hold in earlier if hold.state == "permit"), key=lambda hold: hold.at)
    named = [hold for hold in mints if hold.token and hold.token.ref and hold.token.ref in (row.row, row.room)]
    # A conversation may open a second row, as when its camera comes on, even after its token has expired.
    continued = [hold for hold in earlier if _continues(hold, row)]
    fitting = continued or named or [hold for hold in mints if _allows(hold, row)]
    if not fitting:
        return None
    source = fitting[-1]
    payer, note = source.payer, f"{'a second row of' if continued else 'begun with the token of'} {source.id}"
    if len({team_scope(tx, hold.payer.team).id for hold in fitting}) > 1:
        payer, note = Payer(payer.provider, payer.account), "unattributed: several teams hold a token that fits"
    else:  # It keeps only what all the tokens that fit have in common.
        shared = set.intersection(*({*labels.decode(hold.payer.labels).items()} for hold in fitting))
        key = payer.key if len({hold.payer.key for hold in fitting}) == 1 else ""
        payer = structs.replace(payer, key=key, labels=labels.encode(dict(shared)))
    meter = Meter(HOSTED, row.rate, row=row.row, room=row.room, started=row.started or 0)
    hold = structs.replace(source, id=new_id(), payer=payer, amount=0, at=tx.now, owner=me, token=None, meter=meter)
    limits = limits_of(payer)
    one_too_many = too_many_sessions(tx, hold, limits) and not (limits.shadow or row.ended or continued)
    append(tx, hold, "hold", note=note)
    meters.run(tx, hold, meter)
    if one_too_many:  # a token can start any number
        meters.mark_stopping(tx, hold.id, "max_sessions")
    return hold.id


def _allows(hold: Hold, row: ProviderSession) -> bool:
    token = hold.token
    if token is None:
        return False
    if token.room:
        return _same(token.room, row.room) and not row.self_hosted
    # An avatar that renders in the viewer's browser is listed as self-hosted.
    return bool(token.agent) and _same(token.agent, row.agent) and (hold.operation == row.operation or row.self_hosted)


def _continues(hold: Hold, row: ProviderSession) -> bool:
    meter = hold.meter
    if meter is None or hold.state != "live" or meter.kind != HOSTED or not row.room:
        return False
    return meter.room == row.room and hold.operation == row.operation and bool(meter.row) and not meter.ref


def _same(one: str, other: str) -> bool:
    """The provider may have tidied what the caller wrote."""
    return one.strip().casefold() == other.strip().casefold()


def _show_unattributed(tx: Transaction, like: Hold, row: ProviderSession, id: str, shown_for: float) -> None:
    provider, account, started = like.payer.provider, like.payer.account, row.started or tx.now
    session = UnattributedSession(
        id=id, provider=provider, account=account, room=row.room, started=started, rate=row.rate, unit=like.unit
    )
    session.expires = tx.now + shown_for
    tx.put(session)


def never_listed(tx: Transaction, id: str) -> None:
    """A start with no id to go by is missing from complete lists: after a fair time, it never ran."""
    hold = tx.get(Hold, id)
    if hold is None or hold.meter is None or hold.meter.row or hold.meter.ref or not hold.meter.room:
        return
    if hold.state == "uncertain" and tx.now > hold.at + _SHOWS_WITHIN:
        settle(tx, id, Outcome("void", "the provider's session list has no such session"))
    elif hold.state == "live" and tx.now > hold.at + _SHOWS_WITHIN:
        meters.end(tx, id, seconds=60, note="accepted but never listed; charged its first minute")
