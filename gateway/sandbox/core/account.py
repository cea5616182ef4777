"""Money over time. Nothing runs in the background: whoever looks at the account first brings it up to date."""

import heapq
import itertools
import math
import threading
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from cachetools import FIFOCache

from gateway.sandbox.core.dates import month_around
from gateway.sandbox.core.replies import Json

ZERO = Decimal(0)
CHANGES_KEPT = 50_000
EVENTS_PENDING = 50_000
ENDED_SESSIONS_KEPT = 1000


class LaggedTotal:
    """A running total that can tell what it was a while ago."""

    def __init__(self) -> None:
        self.total = ZERO
        self._history = [(-math.inf, ZERO)]

    def add(self, amount: Decimal, at: float) -> None:
        self.total += amount
        if self._history[-1][0] >= at:
            at, _ = self._history.pop()
        self._history.append((at, self.total))
        if len(self._history) > CHANGES_KEPT:
            del self._history[: CHANGES_KEPT // 10]

    def as_of(self, at: float) -> Decimal:
        return self._history[max(bisect_right(self._history, at, key=lambda change: change[0]) - 1, 0)][1]

    def forget(self) -> None:
        self._history = [(-math.inf, self.total)]


@dataclass(eq=False, kw_only=True)
class Session:
    """Something billed by time. What it has run up comes off the balance at once, and is booked when it ends."""

    account: "Account"
    id: str
    room: str | None
    started: float
    ended: float | None = None
    booked: Decimal = ZERO

    @property
    def live(self) -> bool:
        with self.account:
            return self.ended is None

    @property
    def credits(self) -> Decimal:
        with self.account:
            return self.booked + (self.run_up(self.account.now) if self.ended is None else ZERO)

    @property
    def seconds(self) -> int:
        with self.account:
            return math.floor(self.elapsed(self.account.now if self.ended is None else self.ended))

    def elapsed(self, at: float) -> float:
        # Rounded, because ten steps of 0.1 on a float clock must make a whole second.
        return max(round(at - self.started, 4), 0)

    def run_up(self, at: float) -> Decimal:
        raise NotImplementedError

    def summary(self) -> Json:
        return {"id": self.id, "room": self.room, "live": self.live, "credits": self.credits}


class Account:
    """Use it inside `with account:`, which locks it (tests look in from other threads) and sets `now`."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self.now = clock()
        self.tallies: defaultdict[str, LaggedTotal] = defaultdict(LaggedTotal)
        self.live: dict[str, Session] = {}
        self._ended: FIFOCache[str, Session] = FIFOCache(ENDED_SESSIONS_KEPT)
        self._funds = self.tallies["funds"]
        self._charged = ZERO
        self._history_starts = -math.inf
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._serials: defaultdict[str, itertools.count[int]] = defaultdict(lambda: itertools.count(1))
        self._lock = threading.RLock()
        self._depth = 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self._depth += 1
        if self._depth == 1:
            self._catch_up()

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        self._lock.release()

    def after(self, seconds: float, event: Callable[[], object]) -> None:
        """Have `event` happen later. It runs with `now` set to its own instant, however late it is noticed."""
        heapq.heappush(self._events, (self.now + seconds, next(self._serials["event"]), event))

    def reset_monthly(self, *tallies: str) -> None:
        for name in tallies:
            self.tallies[name].add(-self.tallies[name].total, self.now)
        self.after(month_around(self.now)[1] - self.now, lambda: self.reset_monthly(*tallies))

    def new_id(self, prefix: str) -> str:
        return f"{prefix}{next(self._serials[prefix])}"

    @property
    def running(self) -> Decimal:
        return sum((session.run_up(self.now) for session in self.live.values()), ZERO)

    @property
    def balance(self) -> Decimal:
        return self._funds.total - self.running

    @property
    def billed(self) -> Decimal:
        return self._charged + self.running

    @property
    def sessions(self) -> list[Session]:
        """Oldest first, which is the order of their numbered ids."""
        return sorted([*self._ended.values(), *self.live.values()], key=lambda each: (len(each.id), each.id))

    def find(self, session_id: str) -> Session | None:
        return self.live.get(session_id) or self._ended.get(session_id)

    def deposit(self, amount: Decimal) -> None:
        self._funds.add(amount, self.now)

    def charge(self, amount: Decimal) -> None:
        """A refund is a negative charge."""
        self._charged += amount
        self._funds.add(-amount, self.now)

    def end(self, session: Session, cost: Decimal) -> None:
        session.ended = self.now
        session.booked += cost
        self._ended[session.id] = self.live.pop(session.id)
        self.charge(cost)

    def lagging(self, tally: str, lag: float) -> Decimal:
        return self.tallies[tally].as_of(self.now - lag) if lag else self.tallies[tally].total

    def lagging_running(self, lag: float) -> Decimal:
        """What the sessions that were live `lag` seconds ago had run up by then."""
        if not lag:
            return self.running
        then = max(self.now - lag, self._history_starts)
        sessions = itertools.chain(self.live.values(), self._ended.values())
        return sum((each.run_up(then) for each in sessions if each.ended is None or each.ended > then), ZERO)

    def lagging_balance(self, lag: float) -> Decimal:
        return self.lagging("funds", lag) - self.lagging_running(lag)

    def forget_history(self) -> None:
        self._history_starts = self.now
        for tally in self.tallies.values():
            tally.forget()

    def _catch_up(self) -> None:
        present = self.clock()
        # Under a flood the next events happen early, which keeps their queue bounded.
        while self._events and (self._events[0][0] <= present or len(self._events) > EVENTS_PENDING):
            due, _, event = heapq.heappop(self._events)
            self.now = min(due, present)
            event()
        self.now = present
