"""What a store must do: lock, load and commit. The SQL that SQLite and PostgreSQL share lives here."""

import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import Any, ClassVar, TypeVar

from msgspec import Struct

from gateway.labels import check_name
from gateway.ledger.records import Entry
from gateway.ledger.stores.schema import MIGRATIONS
from gateway.refusal import Refusal

T = TypeVar("T")
Row = tuple[str, float | None, str, int]  # A record's key, expiry and JSON, and 1 if it is watched.
Stored = tuple[str, int]  # A record's JSON and version.
Statement = tuple[str, Sequence[object]]
JsonPath = tuple[str | int, ...]

ROWS_A_FETCH = 1000
_ROWS_A_STATEMENT = 64
_PAGE = 5000
ENTRY_COLUMNS = ", ".join(f'"{name}"' for name in Entry.__struct_fields__)


class StoreError(Exception):
    """The store cannot be used. The message says why, and holds no password."""


class ConnectionLost(StoreError):
    """The statement may or may not have been carried out."""


class Unavailable(Refusal):
    def __init__(self, *, maybe_written: bool = False) -> None:
        super().__init__("ledger_unavailable", "The gateway cannot reach its ledger, so it admits no priced call.")
        self.maybe_written = maybe_written


class Store(ABC):
    """One connection, used by one thread at a time."""

    dialect: ClassVar[dict[str, str]]
    name: str

    @abstractmethod
    def begin(self, *, write: bool) -> float:
        """Start a transaction and return the store's time. A writer excludes all others; a reader sees a snapshot."""

    @abstractmethod
    def write(self, rows: Sequence[Row], deleted: Sequence[str], entries: Sequence[Entry]) -> None: ...

    @abstractmethod
    def rollback(self) -> None: ...

    @abstractmethod
    def load(self, keys: Collection[str]) -> dict[str, Stored]: ...

    @abstractmethod
    def atomically(self, statements: list[Statement]) -> None:
        """Run these as one transaction, without waiting on the network in between."""

    @abstractmethod
    def query(self, sql: str, *parameters: object) -> list[Any]: ...

    @abstractmethod
    def stream(self, sql: str, *parameters: object) -> Iterator[Any]:
        """As `query`, within a transaction, for more rows than may fit in memory."""

    @abstractmethod
    def twin(self) -> "Store":
        """Another connection to the same ledger."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _has_schema(self) -> bool: ...

    @abstractmethod
    def _begin_migration(self) -> None:
        """Start a transaction that excludes other migrations, though there may be no table to lock yet."""

    def announce(self, replica: str) -> None:  # noqa: B027
        """Mark `replica` as running until this store closes, where a store can tell."""

    def has_exited(self, replica: str) -> bool:
        """True only if `replica` is certain to be gone, without waiting for its heartbeat to lapse."""
        return False

    def commit(self) -> None:
        self.query("COMMIT")

    def now(self) -> float:
        """The store's time, without asking it."""
        return time.time()

    def scan(self, start: str, end: str, most: int | None = None) -> dict[str, Stored]:
        return self._records("key >= ? AND key < ?" + (f" ORDER BY key LIMIT {most:d}" if most else ""), start, end)

    def scan_by_labels(self, start: str, end: str, names: Sequence[str]) -> Iterator[str]:
        """The JSON of records that have a text of labels in it, sorted by the values of these."""
        rows = f"SELECT data {self.dialect['by_bytes']} AS labels FROM creditgate_records WHERE key >= ? AND key < ?"
        order = f"ORDER BY {', '.join(map(self.label, names))}" if names else ""
        return (data for (data,) in self.stream(f"SELECT labels FROM ({rows}) AS records {order}", start, end))

    def label(self, name: str) -> str:
        """SQL for a label's value in the column `labels`."""
        return self.dialect["label"].format(f",{check_name(name)}=")

    def watched(self) -> dict[str, Stored]:
        return self._records("watched = 1")

    def unwatched(self, start: str, end: str, most: int) -> tuple[dict[str, Stored], int]:
        """The last few in a range of keys, and how many there are."""
        in_range = "SELECT COUNT(*) FROM creditgate_records WHERE key >= ? AND key < ?"
        [(count,)] = self.query(f"SELECT ({in_range}) - ({in_range} AND watched = 1)", start, end, start, end)
        return self._records("key >= ? AND key < ? AND watched = 0 ORDER BY key DESC LIMIT ?", start, end, most), count

    def _records(self, condition: str, *parameters: object) -> dict[str, Stored]:
        return by_key(self.query(f"SELECT key, data, version FROM creditgate_records WHERE {condition}", *parameters))

    def insert(self, statement: str, rows: Sequence[tuple[Any, ...]], ending: str = "") -> None:
        # Not executemany, which hands the interpreter lock over for every row.
        for some in by_statement(rows):
            values = ",".join([f"({marks(len(some[0]))})"] * len(some))
            self.query(f"{statement} VALUES {values} {ending}", *chain.from_iterable(some))

    def delete_expired(self, now: float) -> None:
        expired = "SELECT key FROM creditgate_records WHERE expires < ? LIMIT"
        if self.query(f"{expired} 1", now):
            self.atomically(
                [(self.dialect["lock"], ()), (f"DELETE FROM creditgate_records WHERE key IN ({expired} 5000)", (now,))]
            )

    def entries(self, since: float | None = None, **equal: str) -> Iterator[Entry]:
        """Entries in the order written, a page at a time."""
        tests = {f'"{column}" = ?': value for column, value in equal.items()} | (
            {} if since is None else {"at >= ?": since}
        )
        where, parameters = " AND ".join(tests) or "1 = 1", tests.values()
        select = f"SELECT number, {ENTRY_COLUMNS} FROM creditgate_entries WHERE {where} AND number > ?"
        last: int | None = 0
        if since is not None:
            # Skip the older history. The subtraction makes both planners use the index on time to find where it ends.
            [(last,)] = self.query("SELECT MIN(number - 1) FROM creditgate_entries WHERE at >= ?", since)
        while last is not None and (page := self.query(f"{select} ORDER BY number LIMIT {_PAGE}", *parameters, last)):
            yield from (Entry(*row[1:]) for row in page)
            last = page[-1][0] if len(page) == _PAGE else None

    def _prepare(self, *, must_exist: bool) -> None:
        """Check the schema and bring it up to date. Opening a ledger that must exist writes only if it is older."""
        try:
            version = self._version()
            if must_exist and not version:
                raise no_ledger(self.name)
            if not must_exist or version < len(MIGRATIONS):
                self._migrate()
        except StoreError:
            self.close()
            raise

    def _version(self) -> int:
        [(version,)] = self.query("SELECT MAX(version) FROM creditgate_schema") if self._has_schema() else [(0,)]
        self._refuse_newer(version or 0)
        return version or 0

    def _refuse_newer(self, version: int) -> None:
        if version > len(MIGRATIONS):
            raise StoreError(
                f"{self.name} has schema version {version}, and this creditgate reads up to {len(MIGRATIONS)}; "
                "upgrade creditgate"
            )

    def _migrate(self) -> None:
        self._begin_migration()
        if not self._has_schema():
            self.query("CREATE TABLE creditgate_schema (version INTEGER NOT NULL)")
            self.query("INSERT INTO creditgate_schema VALUES (0)")
        version = self._version()
        # First, as it waits for the writer at work. It also shows at once whether the store can be written to.
        self.query("UPDATE creditgate_schema SET version = ?", len(MIGRATIONS))
        for statements in MIGRATIONS[version:]:
            for statement in statements:
                if sql := statement.format(**self.dialect):
                    self.query(sql)
        self.commit()
        self.rollback()


class Changes(Struct):
    """One commit, and what must still be true for it to pass."""

    versions: list[tuple[str, int | None]] = []  # Of each record that was read. None means that it did not exist.
    bounds: list[tuple[str, list[JsonPath], int | None, int | None]] = []  # The least and most for a sum of counters.
    rows: list[tuple[str, float | None, str, int, int]] = []  # Each with its new version.
    # A record's key, its JSON unless only counters change, and its version. Then for each counter: where it is now,
    # where it goes, and what to add to it.
    merged: list[tuple[str, str | None, int, list[tuple[JsonPath, JsonPath, int]]]] = []
    deleted: list[str] = []
    entries: list[Entry] = []


class OptimisticStore(Store):
    """A store that is too far away to keep its lock while rules run."""

    @abstractmethod
    def try_commit(self, changes: Changes) -> tuple[bool, dict[str, Stored]]:
        """All or nothing. It returns the merged records if it passed, and otherwise all that were read."""


def no_ledger(name: str) -> StoreError:
    return StoreError(f"there is no ledger in {name}; pass the --store that the gateway uses")


def by_statement(rows: Sequence[T]) -> Iterator[Sequence[T]]:
    """In few different lengths, because SQLite keeps a large prepared statement for each."""
    whole = len(rows) // 8 * 8
    for start in range(0, whole, _ROWS_A_STATEMENT):
        yield rows[start : min(start + _ROWS_A_STATEMENT, whole)]
    if whole < len(rows):
        yield rows[whole:]


def marks(count: int) -> str:
    return ",".join("?" * count)


def by_key(rows: list[Any]) -> dict[str, Stored]:
    return {key: (data, version) for key, data, version in rows}


def new_version() -> int:
    """Versions are random, so that a record which was deleted and made again cannot pass for the old one."""
    return secrets.randbits(62)
