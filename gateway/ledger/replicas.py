"""Which replica answers for which hold, and what becomes of the holds of one that dies."""

from collections import Counter

from gateway.billing import SOCKET, Outcome
from gateway.ledger import leases, meters
from gateway.ledger.records import Hold, Replica
from gateway.ledger.settlement import settle
from gateway.ledger.transaction import Transaction

HEARTBEAT = 1.0
DEAD_AFTER = 10.0


def heartbeat(tx: Transaction, me: str, policy: str = "") -> None:
    replica = tx.ensure(Replica, me)
    if tx.now - replica.seen_at > DEAD_AFTER / 2:
        replica.since = tx.now
    replica.seen_at, replica.expires, replica.policy = tx.now, tx.now + 86400, policy
    tx.put(replica)


def running(tx: Transaction) -> list[Replica]:
    """Without the gateways of `creditgate run`, which name no policy."""
    return [
        replica
        for replica in tx.scan(Replica)
        if replica.policy and tx.now - replica.seen_at < DEAD_AFTER and not tx.store.has_exited(replica.id)
    ]


def policies(tx: Transaction) -> Counter[str]:
    """How many running replicas have each policy."""
    return Counter(replica.policy for replica in running(tx))


def policy_warning(tx: Transaction) -> str | None:
    if len(in_use := policies(tx)) < 2:
        return None
    counts = ", ".join(f"{count} with {policy}" for policy, count in sorted(in_use.items()))
    return (
        f"The replicas on this ledger run different policies ({counts}). Each enforces its own, and only one's "
        "budgets are shown."
    )


def retire(tx: Transaction, me: str) -> None:
    tx.drop(tx.ensure(Replica, me))


def is_gone(tx: Transaction, other: str, me: str) -> bool:
    if other == me:
        return False
    replica = tx.get(Replica, other)
    if replica is None or tx.store.has_exited(other):
        return True
    # Silence proves nothing if the store was away, so count it only while our own heartbeats were landing.
    mine = tx.get(Replica, me)
    return mine is not None and mine.seen_at - max(replica.seen_at, mine.since) > DEAD_AFTER


def abandoned(tx: Transaction, me: str) -> tuple[list[Hold], list[str]]:
    """The watched holds, and the ids of those that are overdue or have lost their replica."""
    holds = tx.watched_holds()
    gone = {owner for owner in {hold.owner for hold in holds} if owner and is_gone(tx, owner, me)}
    return holds, [hold.id for hold in holds if hold.owner in gone or _overdue(tx, hold)]


def _overdue(tx: Transaction, hold: Hold) -> bool:
    timed = hold.state in ("held", "job", "permit") or (hold.state == "live" and not hold.owner)
    return timed and hold.deadline < tx.now


def recover(tx: Transaction, id: str, me: str) -> None:
    hold = tx.get(Hold, id)
    if hold is None:
        return
    orphaned = bool(hold.owner) and is_gone(tx, hold.owner, me)
    if orphaned:
        take_over(tx, id, me)
        if hold.of_run and hold.state == "live":
            meters.mark_stopping(tx, id, "run_ended")
    if hold.state == "held":
        if orphaned or _overdue(tx, hold):
            settle(tx, id, Outcome("uncertain", "its gateway stopped" if orphaned else "no outcome by its deadline"))
    elif _overdue(tx, hold):
        if hold.state == "live":
            leases.close(tx, hold)
        else:
            tx.drop(hold)  # the charge stands
    elif orphaned and hold.meter and hold.meter.kind == SOCKET:
        # The socket died with its replica, which was last heard from at most a heartbeat earlier.
        seen_at = replica.seen_at if (replica := tx.get(Replica, hold.owner)) else 0
        lasted = min(max(seen_at + HEARTBEAT, hold.meter.used_until), tx.now) - hold.meter.started
        meters.end(tx, id, seconds=lasted, note="its gateway stopped")


def stop_watching(tx: Transaction, ids: list[str]) -> None:
    tx.prefetch((Hold, id) for id in ids)
    for id in ids:
        if (hold := tx.get(Hold, id)) and hold.state == "uncertain":
            hold.dormant, hold.job = True, None
            tx.put(hold)


def take_over(tx: Transaction, id: str, me: str, lacks_secret: bool = False) -> None:
    hold = tx.get(Hold, id)
    if hold and not (hold.state == "live" and hold.meter and hold.meter.kind == SOCKET):  # a socket cannot move
        hold.owner, hold.lacks_secret = me, lacks_secret
        tx.put(hold)
