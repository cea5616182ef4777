"""How a hold resolves. Every rule here is safe to repeat, as a commit may be retried after it has taken effect."""

from typing import Literal

from msgspec import Struct, structs

from gateway.ledger import leases, rooms
from gateway.ledger.accounts import give_back, move
from gateway.ledger.admission import Terms, admit
from gateway.ledger.book import Book
from gateway.ledger.budgets import append
from gateway.ledger.records import Hold, Job, Link, Permit, Replay, digest
from gateway.ledger.seats import leave_seat
from gateway.money import format_amount

ESTIMATED = "estimated, as the real cost could not be read"
JOB_PATIENCE = 86400.0
PERMIT_LIFETIME = 3600.0 + 300  # the token's hour, and time for a last look at the session list


class Outcome(Struct, frozen=True, gc=False):
    kind: Literal["post", "void", "uncertain"]
    note: str = ""
    cost: int | None = None  # None: as held
    job: Job | None = None
    permit: Permit | None = None
    token: str = ""  # digest of a minted token
    reply: tuple[int, str, bytes] | None = None  # kept for replays
    estimated: bool = False  # the hold stands only because the real cost could not be read


def settle(book: Book, id: str, outcome: Outcome) -> Hold | None:
    """Resolve a hold that is in flight or uncertain. Returns it if there is more to follow."""
    hold = book.get(Hold, id)
    if hold is None or hold.state not in ("held", "uncertain"):
        return None
    if hold.meter and not hold.lease and hold.state == "held":
        leave_seat(book, hold)
    if outcome.kind == "uncertain":
        if hold.state == "held":
            charge(book, hold, "uncertain", hold.amount, outcome.note)
            hold.state, hold.job = "uncertain", outcome.job
            book.put(hold)
        return hold
    if outcome.kind == "void":
        _void(book, hold, outcome.note)
        return None
    return _post(book, hold, outcome)


def hold_late(book: Book, draft: Hold) -> None:
    """Record a call that was forwarded while the ledger was away."""
    if not book.history(draft.id):
        admit(book, draft, Terms(), 60, "forwarded while the ledger was away", force=True)


def charge(book: Book, hold: Hold, kind: str, cost: int, note: str, calls: int = 0) -> None:
    """Make `cost` the hold's whole charge, in the windows that it was held in."""
    was_held, parts, left = hold.state == "held", hold.parts or [(hold.at, hold.amount)], cost
    for number, (at, amount) in enumerate(parts, 1):
        share = left if number == len(parts) else min(left, amount)
        held, spent = (-amount, share) if was_held else (0, share - amount)
        append(book, hold, kind, held=held, spent=spent, calls=calls, at=at, note=note)
        left, calls, note = left - share, 0, ""
    if was_held:
        move(book, hold, pending=-hold.amount, charged=cost)
    elif cost < hold.amount:
        give_back(book, hold, hold.amount - cost)
    else:
        move(book, hold, charged=cost - hold.amount)
    hold.amount = cost


def _void(book: Book, hold: Hold, note: str) -> None:
    charge(book, hold, "void", 0, note, calls=-1)
    book.drop(hold)
    if hold.replay and (replay := book.get(Replay, hold.replay)) and replay.hold == hold.id:
        book.drop(replay)
    if hold.lease:
        leases.abandon(book, hold)
    elif hold.meter:
        rooms.forget_start(book, hold)


def _post(book: Book, hold: Hold, outcome: Outcome) -> Hold | None:
    cost, note = hold.amount if outcome.cost is None else outcome.cost, outcome.note
    if hold.lease and hold.state == "held":  # An uncertain renewal is resolved long after its session has moved on.
        cost = leases.renew(book, hold, cost)
    if cost > hold.amount:
        note += f"; {format_amount(cost - hold.amount)} above the hold"
    charge(book, hold, "post", cost, f"{note}; {ESTIMATED}" if outcome.estimated else note)
    hold.estimated = outcome.estimated
    if outcome.reply and (replay := book.get(Replay, hold.replay)):
        replay.status, replay.content_type, replay.body = outcome.reply
        book.put(replay)
    if outcome.job:
        _follow_job(book, hold, outcome.job)
    elif outcome.permit:
        hold.state, hold.permit, hold.deadline = "permit", outcome.permit, book.now + PERMIT_LIFETIME
        if outcome.token:
            book.put(Link(id=f"token:{outcome.token}", hold=hold.id, payer=hold.payer, expires=book.now + 3600))
    else:
        book.drop(hold)
        return None
    book.put(hold)
    return hold


def _follow_job(book: Book, hold: Hold, job: Job) -> None:
    link_id = f"job:{digest(hold.payer.account, job.kind, job.ref, job.detail)[:32]}"
    # From now on this id speaks of the new job, so nothing it says may refund the older one.
    if (link := book.get(Link, link_id)) and (older := book.get(Hold, link.hold)) and older.state == "job":
        book.drop(older)
    hold.state, hold.job, hold.deadline = "job", structs.replace(job, since=book.now), book.now + JOB_PATIENCE
    book.put(Link(id=link_id, hold=hold.id, payer=hold.payer, expires=hold.deadline))


class JobEnd(Struct, frozen=True):
    """A provider's word that a job is over."""

    job: Job
    failed: bool = False
    cost: int | None = None
    models: tuple[str, ...] = ()  # that it may have made


def finish_job(book: Book, id: str, end: JobEnd) -> Hold | None:
    hold = book.get(Hold, id)
    if hold is None or hold.job is None or hold.state not in ("job", "uncertain"):
        return None
    # A model that had no price at admission is no sign of a dearer job.
    made = max((hold.job.prices[model] for model in end.models if model in hold.job.prices), default=None)
    cost = made if end.cost is None else end.cost
    if hold.state == "uncertain":
        return _finish_uncertain(book, hold, 0 if end.failed else cost)
    if end.failed:
        charge(book, hold, "refund", 0, "the job failed")
    elif cost is not None and (cost != hold.amount or hold.estimated):
        charge(book, hold, "adjust", cost, "the provider's final figure")
    book.drop(hold)
    return hold


def _finish_uncertain(book: Book, hold: Hold, cost: int | None) -> Hold | None:
    if cost is None:
        hold.job = None  # It waits for an operator now.
        book.put(hold)
        return None
    settle(book, hold.id, Outcome("post" if cost else "void", "the provider's record of the call", cost))
    return hold
