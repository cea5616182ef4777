"""Runs a batch of rules as one commit: under the lock of a store that is close by, and otherwise optimistically."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, TypeVar

from gateway.clock import Clock
from gateway.ledger.optimistic import CommitFirst, OptimisticTransaction
from gateway.ledger.records import LastCommit, new_id
from gateway.ledger.stores.base import Changes, ConnectionLost, OptimisticStore, Store, Stored, StoreError, new_version
from gateway.ledger.transaction import Transaction, Want, key_of, transaction

T = TypeVar("T")
Rule = Callable[[Transaction], Any]

_MOST_SEEN = 50_000
_LARGEST_KEPT = 2048  # A larger record, such as a reply kept for replays, is read again if it is needed.
_MOST_ATTEMPTS = 100
_DAY = 86400


class Writer:
    """One thread at a time may use it."""

    def __init__(self, store: Store, clock: Clock | None = None) -> None:
        self._store, self._clock = store, clock
        self._id = new_id()
        self._seen: dict[str, Stored | None] = {}
        self._may_have_commit_under_way = False

    def now(self) -> float:
        """The store's time, on which all replicas agree whatever their own clocks say."""
        return self._clock.now() if self._clock else self._store.now()

    def run(self, rule: Callable[..., T], *arguments: Any) -> T:
        result: T = self.apply([(lambda tx: rule(tx, *arguments), ())])[0]
        return result

    def apply(self, rules: Sequence[tuple[Rule, Sequence[Want]]]) -> list[Any]:
        """A rule that comes with the records that it wants also states which counters it relies on."""
        if isinstance(self._store, OptimisticStore):
            try:
                return self._apply_optimistically(self._store, rules)
            finally:
                for key in list(islice(self._seen, max(0, len(self._seen) - _MOST_SEEN))):
                    del self._seen[key]
        with transaction(self._store, write=True, clock=self._clock) as tx:
            tx.prefetch({want for _, wants in rules for want in wants})
            return [rule(tx) for rule, _ in rules]

    def _apply_optimistically(self, store: OptimisticStore, rules: Sequence[tuple[Rule, Sequence[Want]]]) -> list[Any]:
        fresh: set[str] = set()
        for _ in range(_MOST_ATTEMPTS):
            tx, results = OptimisticTransaction(store, self.now(), self._seen, fresh), []
            try:
                for rule, wants in rules:
                    tx.needs_fresh_counters = not wants
                    results.append(rule(tx))
            except StoreError:
                raise
            except CommitFirst as first:
                self.run(first.rule)
                continue
            except Exception:
                if self._is_current(tx, fresh):
                    raise
                continue  # It may have failed only because of what it was shown.
            if not (tx.has_changes or self._may_have_commit_under_way):
                if self._is_current(tx, fresh):
                    return results
            elif (not tx.has_old_counters or self._is_current(tx, fresh)) and self._commit(store, tx, fresh):
                return results
        raise StoreError(f"{store.name}: other replicas kept changing the same records")

    def _is_current(self, tx: OptimisticTransaction, fresh: set[str]) -> bool:
        """Reads again all that the rules saw, unless that has been done."""
        if (read := tx.read).keys() <= fresh:
            return True
        found = self._store.load(read)
        self._remember(read, found, fresh)
        return all(found.get(key) == stored for key, stored in read.items())

    def _commit(self, store: OptimisticStore, tx: OptimisticTransaction, fresh: set[str]) -> bool:
        version, changes = self._changes(tx)
        self._may_have_commit_under_way = True
        try:
            is_done, found = store.try_commit(changes)
        except ConnectionLost:
            fresh.clear()
            return self._has_landed(store, version)
        if not is_done:
            self._remember(tx.read, found, fresh)
            return False
        self._may_have_commit_under_way = False
        merged = {key: found.get(key) for key, *_ in changes.merged}
        self._seen |= merged | {key: (data, own) for key, _, data, _, own in changes.rows}
        for key in (*changes.deleted, *(key for key, _, data, _, _ in changes.rows if len(data) > _LARGEST_KEPT)):
            self._seen.pop(key, None)
        tx.correct(merged)
        return True

    def _changes(self, tx: OptimisticTransaction) -> tuple[int, Changes]:
        tx.get(LastCommit, self._id)
        tx.put(LastCommit(id=self._id, expires=(tx.now // _DAY + 2) * _DAY))
        return (version := new_version()), tx.changes(version)

    def _has_landed(self, store: OptimisticStore, version: int) -> bool:
        """Decides the fate of a commit whose answer was lost, by racing it with an empty one. Only one can pass."""
        _, empty = self._changes(OptimisticTransaction(store, self.now(), self._seen, set()))
        key, (_, found) = key_of((LastCommit, self._id)), store.try_commit(empty)
        self._seen.clear()
        self._may_have_commit_under_way = False
        return key in found and found[key][1] == version

    def _remember(self, keys: Iterable[str], found: dict[str, Stored], fresh: set[str]) -> None:
        for key in keys:
            self._seen.pop(key, None)  # It goes last, where it is kept for longest.
            self._seen[key] = found.get(key)
            fresh.add(key)
