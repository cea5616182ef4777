"""The slow part of the upgrade to schema 2. It goes a page to a commit, so one that is killed goes on where it was."""

import sys

from gateway.ledger.stores import usage
from gateway.ledger.stores.base import Store

_OLD_SUMS = ("recent", "total", "usage")  # Schema 1 kept its sums as records of these kinds.
_PAGE = 50_000


def finish_upgrade(store: Store) -> None:
    """The ledger is exact before this too, but each report and each new budget would read all of its history."""
    ranges = [f"SELECT key FROM creditgate_records WHERE key >= '{kind}/' AND key < '{kind}0'" for kind in _OLD_SUMS]
    if not store.query("SELECT 1 WHERE " + " OR ".join(f"EXISTS ({old})" for old in ranges)):
        return
    while (backlog := usage.backlog(store))[0] < backlog[1]:
        _report(f"summed {backlog[0]:,} of {backlog[1]:,} entries")
        usage.roll_up(store, store.now())
        if backlog[1] - backlog[0] <= usage.ROLL_UP_AT_ONCE:
            break  # Replicas that are done already may be adding more.
    _report("deleting the old sums")
    for old in ranges:
        while last := store.query(f"SELECT MAX(key) FROM ({old} ORDER BY key LIMIT {_PAGE}) AS page")[0][0]:
            store.atomically([(f"{old.replace('SELECT key', 'DELETE')} AND key <= ?", (last,))])
    _report("done")


def _report(text: str) -> None:
    print(f"creditgate: upgrading the ledger: {text}", file=sys.stderr, flush=True)
