"""A store that can fail, and that checks each commit against its own sums."""

import json
from collections import Counter, defaultdict

from gateway.documents import dig
from gateway.ledger.stores.base import OptimisticStore, StoreError
from gateway.ledger.stores.sqlite import SqliteStore


class Audit:
    def __init__(self):
        self.down = False
        self.lose_next_answer = False
        self.faults = []
        self._sums = defaultdict(Counter)  # by scope, then (column, minute)
        self._held = Counter()
        self._once = set()

    def check(self, rows, entries):
        for entry in entries:
            for scope in (f"provider:{entry.provider}", f"team:{entry.team[:1]}"):
                self._sums[scope]["held", entry.at // 60 * 60] += entry.held
                self._sums[scope]["spent", entry.at // 60 * 60] += entry.spent
            self._held[entry.hold] += entry.held
            repeated = entry.operation != "session.cloud" and (entry.hold, entry.kind) in self._once
            self._once.add((entry.hold, entry.kind))
            if repeated or self._held[entry.hold] < 0:
                self.faults.append(f"hold {entry.hold} was resolved twice, by {entry.kind}")
        for key, _, data, *_ in rows:
            for total in json.loads(data).get("tallies", []) if key.startswith("scope/") else []:
                sums = Counter()
                for (column, minute), amount in self._sums[key.removeprefix("scope/").rstrip("0123456789")].items():
                    sums[column] += amount * 10**9 * (total["start"] <= minute < total["end"])
                if not total.get("uncounted") and any(
                    total.get(column, 0) != sums[column] for column in ("held", "spent")
                ):
                    self.faults.append(f"{key} is not the sum of its entries")


class AuditedStore(SqliteStore):
    def __init__(self, path, audit):
        self._audit, self._written = audit, None
        super().__init__(path)
        self.query("PRAGMA synchronous = OFF")

    def begin(self, *, write):
        if self._audit.down:
            raise StoreError("the store is down")
        return super().begin(write=write)

    def write(self, rows, deleted, entries):
        super().write(rows, deleted, entries)
        self._written = rows, entries

    def commit(self):
        super().commit()
        written, self._written = self._written, None
        if written:
            self._audit.check(*written)
        if written and written[1] and self._audit.lose_next_answer:
            self._audit.lose_next_answer = False
            raise StoreError("the commit's answer was lost")

    def twin(self):
        return AuditedStore(self.path, self._audit)


class DistantStore(AuditedStore, OptimisticStore):
    """Commits as PostgreSQL does, so that each replica decides on what it last saw."""

    def load(self, keys):
        if self._audit.down:
            raise StoreError("the store is down")
        return super().load(keys)

    def try_commit(self, changes):
        try:
            self.begin(write=True)
            found = self.load([key for key, _ in changes.versions])
            if not self._passes(changes, found):
                return False, found
            merged = {key: (_merge(found[key][0], data, sums), version) for key, data, version, sums in changes.merged}
            rows = [
                *changes.rows,
                *((key, json.loads(data).get("expires"), data, 0, version) for key, (data, version) in merged.items()),
            ]
            self.write([row[:4] for row in rows], changes.deleted, changes.entries)
            for key, *_, version in rows:
                self.query("UPDATE creditgate_records SET version = ? WHERE key = ?", version, key)
            self.commit()
            return True, merged
        finally:
            self.rollback()

    def _passes(self, changes, found):
        if any(found.get(key, (None, None))[1] != version for key, version in changes.versions):
            return False
        for key, paths, least, most in changes.bounds:
            total = sum(dig(json.loads(found[key][0]), *path) or 0 for path in paths)
            if (least is not None and total < least) or (most is not None and total > most):
                return False
        return True


def _merge(stored, data, additions):
    stored, document = json.loads(stored), json.loads(data or stored)
    for now_at, (*parent, name), amount in additions:
        dig(document, *parent)[name] = (dig(stored, *now_at) or 0) + amount
    return json.dumps(document)
