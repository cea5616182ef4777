"""A transaction that takes no lock. It works on what was last seen, and its commit says what must still be true.

An ordinary record must be unchanged. A record with counters, such as a budget's totals, must be unchanged in all but
its counters: their changes are added to whatever they are by then, within the bounds that the rules rely on.
"""

from collections.abc import Callable, Iterable

import msgspec
from msgspec import Struct

from gateway.documents import dig
from gateway.ledger.records import Allowance, Record, Scope
from gateway.ledger.stores.base import Changes, Store, Stored
from gateway.ledger.transaction import Drift, R, Transaction, Want, decoder, encode_record, key_of
from gateway.money import least

_Name = tuple[int, str]  # A counter, by the identity of the part that has it.
_Path = tuple[str | int, ...]


class CommitFirst(Exception):
    """A rule cannot go on until this other rule has been committed by itself."""

    def __init__(self, rule: Callable[[Transaction], None]) -> None:
        self.rule = rule


class _Counter(Struct):
    key: str
    path: _Path
    seen: int
    part: object  # This keeps its identity from being used again.


class OptimisticTransaction(Transaction):
    is_optimistic = True

    def __init__(self, store: Store, now: float, seen: dict[str, Stored | None], fresh: set[str]) -> None:
        """`seen` has records as they last were, and one that it lacks is taken not to exist.

        `fresh` names those that were read since the rules were asked.
        """
        super().__init__(store, now)
        self.needs_fresh_counters = True  # A rule that states its bounds does not.
        self._read: set[Want] = set()
        self._read_for_counters: set[Want] = set()
        self._seen, self._fresh = seen, fresh
        self._loaded: dict[Want, Stored | None] = {}
        self._counters: dict[_Name, _Counter] = {}
        self._bounds: dict[tuple[int, tuple[str, ...]], tuple[int | None, int | None]] = {}
        self._corrections: list[Callable[[Drift], None]] = []
        self._merged: dict[_Name, tuple[str, _Path, int]] = {}

    @property
    def has_changes(self) -> bool:
        return bool(self._changed or self.entries)

    def prefetch(self, wants: Iterable[Want]) -> None:
        for want in wants:
            if want not in self._records:
                self._take(want, self._seen.get(key_of(want)))

    def get(self, kind: type[R], id: str) -> R | None:
        record = super().get(kind, id)
        (self._read_for_counters if self.needs_fresh_counters and kind.has_counters else self._read).add((kind, id))
        return record

    @property
    def read(self) -> dict[str, Stored | None]:
        """The records that the rules' answers depend on, as they were shown."""
        wants = self._read | self._read_for_counters | self._changed
        return {key_of(want): self._loaded[want] for want in wants if want in self._loaded}

    @property
    def has_old_counters(self) -> bool:
        return any(key_of(want) not in self._fresh for want in self._read_for_counters if want in self._loaded)

    def _with(self, kind: type[R], found: dict[str, Stored], under: str = "") -> list[R]:
        self._seen |= found
        self._fresh |= found.keys()
        return super()._with(kind, found, under)

    def _take(self, want: Want, stored: Stored | None) -> None:
        super()._take(want, stored)
        self._loaded[want] = stored
        for part, name, path in self._records[want].counters() if stored else ():
            self._counters[id(part), name] = _Counter(key_of(want), path, getattr(part, name), part)

    def relies_on(
        self,
        part: object,
        counters: tuple[str, ...],
        *,
        rise: int | None = None,
        fall: int | None = None,
        only_if_old: bool = False,
    ) -> None:
        counter = self._counters.get((id(part), counters[0]))
        if counter and not (only_if_old and counter.key in self._fresh):
            most_rise, most_fall = self._bounds.get((id(part), counters), (None, None))
            self._bounds[id(part), counters] = least(most_rise, rise), least(most_fall, fall)

    def afterwards(self, correct: Callable[[Drift], None]) -> None:
        self._corrections.append(correct)

    def changes(self, version: int) -> Changes:
        """`version` is what the records that it changes get."""
        changes = Changes(entries=self.entries)
        for want in self._changed:
            key, record, stored = key_of(want), self._records[want], self._loaded.get(want)
            if record is None:
                changes.deleted.append(key)
                continue
            data = encode_record(record).decode()
            if not (stored and record.has_counters):
                changes.rows.append((key, record.expires, data, int(record.is_watched), version))
                continue
            before, after, additions = (
                _without_counters(want, stored[0]),
                _without_counters(want, data),
                self._additions(key, record),
            )
            if before == after:
                changes.merged.append((key, None, stored[1], [addition for addition in additions if addition[2]]))
            else:
                changes.merged.append(
                    (key, data, stored[1] if _without_limits(before) == _without_limits(after) else version, additions)
                )
        changes.versions = [(key, stored and stored[1]) for key, stored in self.read.items()]
        for (part, names), (rise, fall) in self._bounds.items():
            counters = [self._counters[part, name] for name in names]
            seen = sum(counter.seen for counter in counters)
            bounds = None if fall is None else seen - fall, None if rise is None else seen + rise
            changes.bounds.append((counters[0].key, [counter.path for counter in counters], *bounds))
        return changes

    def _additions(self, key: str, record: Record) -> list[tuple[_Path, _Path, int]]:
        """For each counter: where it is stored now, where it will be, and what to add."""
        additions = []
        for part, name, path in record.counters(all=True):
            if counter := self._counters.get((id(part), name)):
                additions.append((counter.path, path, getattr(part, name) - counter.seen))
                self._merged[id(part), name] = key, path, getattr(part, name)
        return additions

    def correct(self, stored: dict[str, Stored | None]) -> None:
        """`stored` has the merged records as the commit left them."""
        documents = {key: msgspec.json.decode(row[0]) for key, row in stored.items() if row}
        drift = {
            name: (dig(documents[key], *path) or 0) - expected for name, (key, path, expected) in self._merged.items()
        }
        for correction in self._corrections if any(drift.values()) else ():
            correction(lambda part, name: drift.get((id(part), name), 0))


def _without_counters(want: Want, data: str) -> Record:
    record: Record = decoder(want[0])(data)
    for part, name, _ in record.counters():
        setattr(part, name, 0)
    return record


def _without_limits(record: Record) -> Record:
    """Replicas whose policies differ must not fight over which limit a total was last checked against."""
    totals = record.totals if isinstance(record, Scope) else [record.total] if isinstance(record, Allowance) else ()
    for total in totals:
        total.limit, total.alert_at = 0, ()
    return record
