"""The ledger as a rule sees it during one transaction."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import msgspec

from gateway.clock import Clock
from gateway.ledger.records import Entry, Hold, Record
from gateway.ledger.stores.base import Store, Stored

R = TypeVar("R", bound=Record)
Want = tuple[type[Record], str]
Drift = Callable[[object, str], int]  # How much more a counter really was than a rule saw.

encode_record = msgspec.json.Encoder().encode


@cache
def decoder(kind: type[Record]) -> Callable[[str], Any]:
    return msgspec.json.Decoder(kind).decode


def key_of(want: Want) -> str:
    return f"{want[0].table}/{want[1]}"


class Transaction:
    """Loads each record once, and remembers what to write back. Nobody else writes meanwhile."""

    is_optimistic = False

    def __init__(self, store: Store, now: float, *, is_snapshot: bool = False) -> None:
        self.store = store
        self.now = now
        self.is_snapshot = is_snapshot  # Its changes are never saved.
        self.entries: list[Entry] = []
        self._records: dict[Want, Any] = {}
        self._changed: set[Want] = set()

    def prefetch(self, wants: Iterable[Want]) -> None:
        """Load at once what would otherwise be loaded one by one."""
        missing = {key_of(want): want for want in wants if want not in self._records}
        found = self.store.load(missing) if missing else {}
        for key, want in missing.items():
            self._take(want, found.get(key))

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

    def scan(self, kind: type[R], under: str = "", most: int | None = None) -> list[R]:
        """Every record of a kind, or those whose ids begin with `under` and a slash, in order of id."""
        folder = f"{kind.table}/{under}" if under else kind.table
        return self._with(kind, self.store.scan(f"{folder}/", f"{folder}0", most), under)  # "0" sorts right after "/".

    def loaded(self, kind: type[R], under: str = "") -> list[R]:
        """Those that `scan` would find, if this transaction already has them."""
        known = (record for want, record in self._records.items() if want[0] is kind and record)
        return [own for own in known if self._is_live(own) and (not under or own.id.startswith(f"{under}/"))]

    def not_loaded(self, kind: type[R], under: str, labels: Sequence[str]) -> Iterator[R]:
        """The rest, sorted by these labels. They are not kept, so there may be any number."""
        for data in self.store.scan_by_labels(f"{kind.table}/{under}/", f"{kind.table}/{under}0", labels):
            if (kind, (record := decoder(kind)(data)).id) not in self._records and self._is_live(record):
                yield record

    def _is_live(self, record: Record) -> bool:
        return record.expires is None or record.expires >= self.now

    def watched_holds(self) -> list[Hold]:
        """The open holds, without the old uncertain charges that pile up if nobody resolves them."""
        return [hold for hold in self._with(Hold, self.store.watched()) if hold.is_watched]

    def dormant_holds(self, most: int) -> tuple[list[Hold], int]:
        """The latest of those old uncertain charges, and how many there are."""
        found, count = self.store.unwatched(f"{Hold.table}/", f"{Hold.table}0", most)
        return [hold for hold in self._with(Hold, found) if hold.dormant], count

    def _with(self, kind: type[R], found: dict[str, Stored], under: str = "") -> list[R]:
        for key, stored in found.items():
            if (want := (kind, key.partition("/")[2])) not in self._records:
                self._take(want, stored)
        return sorted(self.loaded(kind, under), key=lambda record: record.id)

    def _take(self, want: Want, stored: Stored | None) -> None:
        self._records[want] = stored and decoder(want[0])(stored[0])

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

    def relies_on(
        self,
        part: object,
        counters: tuple[str, ...],
        *,
        rise: int | None = None,
        fall: int | None = None,
        only_if_old: bool = False,
    ) -> None:
        """Say that a rule's answer holds only while the sum of these counters rises or falls by no more than this.

        With `only_if_old`, it is enough that the answer was true at some moment since the rule was asked.
        """

    def afterwards(self, correct: Callable[[Drift], None]) -> None:
        """`correct` is called after the commit, if a counter had moved since it was read."""

    def commit(self) -> None:
        rows, deleted = [], []
        for want in self._changed:
            if (record := self._records[want]) is None:
                deleted.append(key_of(want))
            else:
                rows.append((key_of(want), record.expires, encode_record(record).decode(), int(record.is_watched)))
        self.store.write(rows, deleted, self.entries)
        self.store.commit()


@contextmanager
def transaction(store: Store, *, write: bool, clock: Clock | None = None) -> Iterator[Transaction]:
    """A snapshot, or with `write` the whole ledger under its lock. Without a clock, time is the store's."""
    try:
        now = store.begin(write=write)
        tx = Transaction(store, clock.now() if clock else now, is_snapshot=not write)
        yield tx
        if write:
            tx.commit()
    finally:
        store.rollback()
