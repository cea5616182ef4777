"""The ledger as a rule sees it during one transaction."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import msgspec

from gateway.clock import Clock
from gateway.ledger.records import Entry, Payer, RecentUsage, Record, TotalUsage, Usage
from gateway.ledger.stores.base import Store

R = TypeVar("R", bound=Record)
Want = tuple[type[Record], str]

_encode = msgspec.json.Encoder().encode


@cache
def _decoder(kind: type[Record]) -> Callable[[str], Any]:
    return msgspec.json.Decoder(kind).decode


class Transaction:
    """Loads each record once, and remembers what to write back."""

    def __init__(self, store: Store, now: float) -> None:
        self.store = store
        self.now = now
        self.entries: list[Entry] = []
        self._records: dict[Want, Any] = {}
        self._changed: set[Want] = set()

    def prefetch(self, wants: Iterable[Want]) -> None:
        """Load in one round trip what would otherwise be loaded one by one."""
        missing = {f"{want[0].table}/{want[1]}": want for want in wants if want not in self._records}
        found = self.store.load(missing) if missing else {}
        for key, want in missing.items():
            self._records[want] = _decoder(want[0])(found[key]) if key in found else None

    def get(self, kind: type[R], id: str) -> R | None:
        try:
            record: R | None = self._records[kind, id]
        except KeyError:
            self.prefetch([(kind, id)])
            record = self._records[kind, id]
        return None if record is None or (record.expires is not None and record.expires < self.now) else record

    def ensure(self, kind: type[R], id: str) -> R:
        """The record, or a blank one that is stored only if it is `put`."""
        record = self.get(kind, id)
        if record is None:
            record = self._records[kind, id] = kind(id=id)
        return record

    def scan(self, kind: type[R], start: str = "") -> list[R]:
        """Every record of a kind in order of id, from `start` on."""
        decode, prefix = _decoder(kind), f"{kind.table}/"
        for key, data in self.store.scan(prefix + start, f"{kind.table}0"):  # "0" sorts right after "/"
            if (want := (kind, key[len(prefix) :])) not in self._records:
                self._records[want] = decode(data)
        ids = sorted(id for other, id in self._records if other is kind and id >= start)
        return [record for id in ids if (record := self.get(kind, id))]

    def put(self, record: Record) -> None:
        want = type(record), record.id
        self._records[want] = record
        self._changed.add(want)

    def drop(self, record: Record) -> None:
        want = type(record), record.id
        self._records[want] = None
        self._changed.add(want)

    def history(self, hold: str) -> list[Entry]:
        return [*self.store.entries(hold=hold), *(entry for entry in self.entries if entry.hold == hold)]

    def commit(self) -> None:
        self._roll_up()
        rows, deleted = [], []
        for want in self._changed:
            key, record = f"{want[0].table}/{want[1]}", self._records[want]
            if record is None:
                deleted.append(key)
            else:
                rows.append((key, record.expires, _encode(record).decode()))
        self.store.write(rows, deleted, self.entries)
        self.store.commit()

    def _roll_up(self) -> None:
        groups: dict[tuple[int, str, str, str, str, str, str], list[int]] = {}
        for e in self.entries:
            if e.spent or e.calls:
                group = int(e.at // 60) * 60, e.provider, e.account, e.team, e.key, e.operation, e.unit
                sums = groups.setdefault(group, [0, 0, 0])
                sums[0] += e.spent
                sums[1] += e.spent * e.usd_rate
                sums[2] += e.calls
        cells = [
            (kind, usage_id(group[0] - group[0] % kind.step, *group[1:]), group, sums)
            for group, sums in groups.items()
            for kind in (Usage, RecentUsage, TotalUsage)
        ]
        self.prefetch((kind, id) for kind, id, _, _ in cells)
        for kind, id, (minute, provider, account, team, key, operation, unit), (spent, usd, calls) in cells:
            usage = self.get(kind, id) or kind(
                id=id,
                at=minute - minute % kind.step,
                payer=Payer(provider, account, team, key),
                operation=operation,
                unit=unit,
                expires=kind.lifetime and minute + kind.lifetime,
            )
            usage.spent += spent
            usage.usd += usd
            usage.calls += calls
            self.put(usage)


def usage_id(at: float, *parts: str) -> str:
    return "|".join((f"{int(at):011d}", *parts))


@contextmanager
def transaction(store: Store, *, write: bool, clock: Clock | None = None) -> Iterator[Transaction]:
    """Without a clock, time is the store's, so that replicas agree on it."""
    try:
        now = store.begin(write=write)
        tx = Transaction(store, clock.now() if clock else now)
        yield tx
        if write:
            tx.commit()
    finally:
        store.rollback()
