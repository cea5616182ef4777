"""How a hold resolves. Every rule here is safe to repeat, as a commit may be retried after it has taken effect."""

from msgspec import structs

from gateway.billing import Job, JobResult, Outcome
from gateway.ledger import leases, rooms
from gateway.ledger.accounts import give_back, move
from gateway.ledger.admission import admit
from gateway.ledger.budgets import Limits, append
from gateway.ledger.records import Hold, Owner, Replay, digest
from gateway.ledger.session_counts import uncount_session
from gateway.ledger.transaction import Transaction
from gateway.money import format_amount

ESTIMATED = "estimated, as the real cost could not be read"
JOB_PATIENCE = 86400.0
TOKEN_LIFETIME = 3600.0 + 300  # the token's hour, and time for a last look at the session list


def settle(tx: Transaction, id: str, outcome: Outcome) -> Hold | None:
    """Resolve a hold that is in flight or uncertain. Returns it if there is more to follow."""
    hold = tx.get(Hold, id)
    if hold is None or hold.state not in ("held", "uncertain"):
        return None
    if hold.meter and not hold.lease and hold.state == "held":
        uncount_session(tx, hold)
    if outcome.kind == "uncertain":
        if hold.state == "held":
            charge(tx, hold, "uncertain", hold.amount, outcome.note)
            hold.state, hold.job = "uncertain", outcome.job
            tx.put(hold)
        return hold
    if outcome.kind == "void":
        _void(tx, hold, outcome.note)
        return None
    return _post(tx, hold, outcome)


def hold_late(tx: Transaction, draft: Hold) -> None:
    """Record a call that was forwarded while the ledger was away."""
    if not tx.history(draft.id):
        admit(tx, draft, Limits(), 60, "forwarded while the ledger was away", force=True)


def charge(
    tx: Transaction, hold: Hold, kind: str, cost: int, note: str, calls: int = 0, tokens: int | None = None
) -> None:
    """Make `cost` the hold's whole charge, in the windows that it was held in. Its tokens stand unless given."""
    was_held, parts, left = hold.state == "held", hold.parts or [(hold.at, hold.amount)], cost
    before, hold.tokens = hold.tokens, hold.tokens if tokens is None else tokens
    held_tokens, used = (-before, hold.tokens) if was_held else (0, hold.tokens - before)
    for number, (at, amount) in enumerate(parts, 1):
        share = left if number == len(parts) else min(left, amount)
        held, spent = (-amount, share) if was_held else (0, share - amount)
        append(
            tx, hold, kind, held=held, spent=spent, calls=calls, held_tokens=held_tokens, tokens=used, at=at, note=note
        )
        left, calls, held_tokens, used, note = left - share, 0, 0, 0, ""
    if was_held:
        move(tx, hold, pending=-hold.amount, charged=cost)
    elif cost < hold.amount:
        give_back(tx, hold, hold.amount - cost)
    else:
        move(tx, hold, charged=cost - hold.amount)
    hold.amount = cost


def _void(tx: Transaction, hold: Hold, note: str) -> None:
    charge(tx, hold, "void", 0, note, calls=-1, tokens=0)
    tx.drop(hold)
    if hold.replay and (replay := tx.get(Replay, hold.replay)) and replay.hold == hold.id:
        tx.drop(replay)
    if hold.lease:
        leases.abandon(tx, hold)
    elif hold.meter:
        rooms.forget_start(tx, hold)


def _post(tx: Transaction, hold: Hold, outcome: Outcome) -> Hold | None:
    cost, note = hold.amount if outcome.cost is None else outcome.cost, outcome.note
    if hold.lease and hold.state == "held":  # An uncertain renewal is resolved long after its session has moved on.
        cost = leases.renew(tx, hold, cost)
    if cost > hold.amount:
        note += f"; {format_amount(cost - hold.amount)} above the hold"
    charge(tx, hold, "post", cost, f"{note}; {ESTIMATED}" if outcome.estimated else note, tokens=outcome.tokens)
    hold.estimated, hold.dormant = outcome.estimated, False
    if outcome.reply and (replay := tx.get(Replay, hold.replay)):
        replay.status, replay.content_type, replay.body = outcome.reply
        tx.put(replay)
    if outcome.job:
        _follow_job(tx, hold, outcome.job)
    elif outcome.token:
        hold.state, hold.token, hold.deadline = "permit", outcome.token, tx.now + TOKEN_LIFETIME
        if outcome.token_digest:
            tx.put(Owner(id=f"token:{outcome.token_digest}", hold=hold.id, payer=hold.payer, expires=tx.now + 3600))
    else:
        tx.drop(hold)
        return None
    tx.put(hold)
    return hold


def _follow_job(tx: Transaction, hold: Hold, job: Job) -> None:
    owner_id = f"job:{digest(hold.payer.account, job.kind, job.ref, job.detail)[:32]}"
    # From now on this id speaks of the new job, so nothing it says may refund the older one.
    if (owner := tx.get(Owner, owner_id)) and (older := tx.get(Hold, owner.hold)) and older.state == "job":
        tx.drop(older)
    hold.state, hold.job, hold.deadline = "job", structs.replace(job, since=tx.now), tx.now + JOB_PATIENCE
    tx.put(Owner(id=owner_id, hold=hold.id, payer=hold.payer, expires=hold.deadline))


def finish_job(tx: Transaction, id: str, end: JobResult) -> Hold | None:
    hold = tx.get(Hold, id)
    if hold is None or hold.job is None or hold.state not in ("job", "uncertain"):
        return None
    # A model that had no price at admission is no sign of a dearer job.
    made = max((hold.job.prices[model] for model in end.models if model in hold.job.prices), default=None)
    cost = made if end.cost is None else end.cost
    if hold.state == "uncertain":
        return _finish_uncertain(tx, hold, 0 if end.failed else cost)
    if end.failed:
        charge(tx, hold, "refund", 0, "the job failed", tokens=0)
    elif cost is not None and (cost != hold.amount or hold.estimated):
        excess = f"; {format_amount(cost - hold.amount)} above the hold" if cost > hold.amount else ""
        charge(tx, hold, "adjust", cost, f"the provider's final figure{excess}", tokens=end.tokens)
    tx.drop(hold)
    return hold


def _finish_uncertain(tx: Transaction, hold: Hold, cost: int | None) -> Hold | None:
    if cost is None:
        hold.job = None  # It waits for an operator now.
        tx.put(hold)
        return None
    settle(tx, hold.id, Outcome("post" if cost else "void", "the provider's record of the call", cost))
    return hold
