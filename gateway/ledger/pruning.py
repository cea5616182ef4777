"""Folds old entries into daily sums, a page at a time. Each page is one commit, so it can stop anywhere."""

import time
from bisect import bisect_right

from gateway.clock import Clock
from gateway.ledger.allowances import first_counted
from gateway.ledger.published_budgets import published_budgets
from gateway.ledger.records import Key, Scope
from gateway.ledger.stores import usage
from gateway.ledger.stores.base import Store
from gateway.ledger.transaction import Transaction, transaction
from gateway.ledger.windows import FOREVER, window

BETWEEN_PAGES = 0.02  # This leaves SQLite's lock to the calls for a while.
_QUARTERS_KEPT = 2 * 86400  # Hourly budgets and the dashboard's chart need these.


class Pruning:
    def __init__(self, tx: Transaction, older_than: float) -> None:
        self.folded = 0
        scopes = tx.scan(Scope)
        tracked = [own.limit for scope in scopes for own in scope.tracked]
        self._before = tx.now - older_than
        self._recent = min([tx.now - _QUARTERS_KEPT, *(first_counted(own, tx.now) for own in tracked if own.rolling)])
        self._now, self._after = tx.now, (0.0, 0)
        self._last = usage.backlog(tx.store)[1]
        published = published_budgets(tx)
        limits = [*published.limits, *tracked, *(limit for key in tx.scan(Key) for limit in key.limits)]
        self._zones = {published.timezone, *(limit.timezone for limit in limits)}
        edges = {edge for scope in scopes for total in scope.totals for edge in (total.start, total.end)}
        self._edges = sorted({0, FOREVER, *(edge for edge in edges if edge % usage.QUARTER == 0)})

    def step(self, store: Store) -> bool:
        """False once there is nothing more to fold."""
        if usage.backlog(store)[0] < self._last and usage.roll_up(store, self._now):
            return True  # Only what is in the sums can be folded.
        if not (page := usage.oldest_entries(store, self._after, self._before)):
            return False
        start, end = self._span(page[0][0])
        page = [row for row in page if row[0] < end]
        self.folded += usage.fold(store, {hold for _, _, hold in page}, start, end, self._before)
        self._after = page[-1][:2]
        return True

    def _span(self, at: float) -> tuple[int, int]:
        """A day is cut wherever a budget's window or a report's day begins, so that neither can tell the difference."""
        next_edge = bisect_right(self._edges, at)
        spans = [window("day", zone, 1, at) for zone in self._zones] + [
            (self._edges[next_edge - 1], self._edges[next_edge])
        ]
        quarter, recent = (int(moment) // usage.QUARTER * usage.QUARTER for moment in (at, self._recent))
        spans.append((quarter, quarter + usage.QUARTER) if quarter >= recent else (0, recent))
        return max(start for start, _ in spans), min(end for _, end in spans)


def prune(store: Store, older_than: float, clock: Clock | None = None) -> int:
    """Returns how many entries it folded."""
    with transaction(store, write=False, clock=clock) as tx:
        pruning = Pruning(tx, older_than)
    while pruning.step(store):
        time.sleep(BETWEEN_PAGES)
    return pruning.folded
