"""Which replica answers for which hold, and what becomes of the holds of one that dies."""

from collections import Counter

from gateway.ledger import leases, meters
from gateway.ledger.book import Book
from gateway.ledger.records import Hold, Replica
from gateway.ledger.settlement import Outcome, settle

HEARTBEAT = 1.0
DEAD_AFTER = 10.0


def heartbeat(book: Book, me: str, policy: str = "") -> None:
    replica = book.ensure(Replica, me)
    if book.now - replica.seen_at > DEAD_AFTER / 2:
        replica.since = book.now
    replica.seen_at, replica.expires, replica.policy = book.now, book.now + 86400, policy
    book.put(replica)
    book.store.prune(book.now)


def policies(book: Book) -> Counter[str]:
    """How many running replicas have each policy."""
    return Counter(
        replica.policy
        for replica in book.scan(Replica)
        if replica.policy and book.now - replica.seen_at < DEAD_AFTER and not book.store.has_exited(replica.id)
    )


def policy_warning(book: Book) -> str | None:
    if len(running := policies(book)) < 2:
        return None
    counts = ", ".join(f"{count} with {policy}" for policy, count in sorted(running.items()))
    return (
        f"The replicas on this ledger run different policies ({counts}). Each enforces its own, and only one's "
        "budgets are shown."
    )


def retire(book: Book, me: str) -> None:
    book.drop(book.ensure(Replica, me))


def is_gone(book: Book, other: str, me: str) -> bool:
    if other == me:
        return False
    replica = book.get(Replica, other)
    if replica is None or book.store.has_exited(other):
        return True
    # Silence proves nothing if the store was away, so count it only while our own heartbeats were landing.
    mine = book.get(Replica, me)
    return mine is not None and mine.seen_at - max(replica.seen_at, mine.since) > DEAD_AFTER


def neglected(book: Book, me: str) -> tuple[list[Hold], list[str]]:
    """All open holds, and the ids of those that are overdue or have lost their replica."""
    holds = book.scan(Hold)
    gone = {owner for owner in {hold.owner for hold in holds} if owner and is_gone(book, owner, me)}
    return holds, [hold.id for hold in holds if hold.owner in gone or _overdue(book, hold)]


def _overdue(book: Book, hold: Hold) -> bool:
    timed = hold.state in ("held", "job", "permit") or (hold.state == "live" and not hold.owner)
    return timed and hold.deadline < book.now


def recover(book: Book, id: str, me: str) -> None:
    hold = book.get(Hold, id)
    if hold is None:
        return
    orphaned = bool(hold.owner) and is_gone(book, hold.owner, me)
    if orphaned:
        take_over(book, id, me)
    if hold.state == "held":
        if orphaned or _overdue(book, hold):
            settle(book, id, Outcome("uncertain", "its gateway stopped" if orphaned else "no outcome by its deadline"))
    elif _overdue(book, hold):
        if hold.state == "live":
            leases.close(book, hold)
        else:
            book.drop(hold)  # the charge stands
    elif orphaned and hold.meter and hold.meter.kind == "socket":
        # The socket died with its replica, which was last heard from at most a heartbeat earlier.
        seen_at = replica.seen_at if (replica := book.get(Replica, hold.owner)) else 0
        lasted = min(max(seen_at + HEARTBEAT, hold.meter.used_until), book.now) - hold.meter.started
        meters.end(book, id, seconds=lasted, note="its gateway stopped")


def take_over(book: Book, id: str, me: str, blind: bool = False) -> None:
    hold = book.get(Hold, id)
    if hold and not (hold.state == "live" and hold.meter and hold.meter.kind == "socket"):  # a socket cannot move
        hold.owner, hold.blind = me, blind
        book.put(hold)
