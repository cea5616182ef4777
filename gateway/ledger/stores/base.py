"""What a store must do: lock, load and commit. The SQL that SQLite and PostgreSQL share lives here."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any, ClassVar

from gateway.ledger.records import Entry
from gateway.money import ONE
from gateway.refusal import Refusal

Row = tuple[str, float | None, str]  # key, expiry, JSON

ENTRY_COLUMNS = ", ".join(f'"{name}"' for name in Entry.__struct_fields__)

# One list of statements a schema version. To change the schema, append a list; never edit a released one.
MIGRATIONS = [
    [
        "CREATE TABLE creditgate_records (key {key} PRIMARY KEY, expires DOUBLE PRECISION, data TEXT NOT NULL)",
        "CREATE INDEX creditgate_records_expires ON creditgate_records (expires) WHERE expires IS NOT NULL",
        """CREATE TABLE creditgate_entries (
            number {serial}, hold {key} NOT NULL, kind TEXT NOT NULL, at DOUBLE PRECISION NOT NULL,
            written DOUBLE PRECISION NOT NULL, provider TEXT NOT NULL, account TEXT NOT NULL, team {key} NOT NULL,
            key TEXT NOT NULL, operation TEXT NOT NULL, unit TEXT NOT NULL, usd_rate BIGINT NOT NULL,
            held BIGINT NOT NULL, spent BIGINT NOT NULL, calls BIGINT NOT NULL, note TEXT NOT NULL)""",
        "CREATE INDEX creditgate_entries_hold ON creditgate_entries (hold)",
        "CREATE INDEX creditgate_entries_at ON creditgate_entries (at)",
        "CREATE INDEX creditgate_entries_team ON creditgate_entries (team, at)",
    ],
]


class StoreError(Exception):
    """The store cannot be used. The message says why, and holds no password."""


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
    def load(self, keys: Collection[str]) -> dict[str, str]: ...

    @abstractmethod
    def query(self, sql: str, *parameters: object) -> list[Any]: ...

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

    def scan(self, start: str, end: str) -> list[tuple[str, str]]:
        return self.query("SELECT key, data FROM creditgate_records WHERE key >= ? AND key < ?", start, end)

    def prune(self, now: float) -> None:
        expired = "SELECT key FROM creditgate_records WHERE expires < ? LIMIT 2000"
        self.query(f"DELETE FROM creditgate_records WHERE key IN ({expired})", now)

    def entries(self, since: float | None = None, **equal: str) -> Iterator[Entry]:
        """Entries in the order written, a page at a time."""
        where, parameters = _conditions(since, None, equal)
        select = f"SELECT number, {ENTRY_COLUMNS} FROM creditgate_entries WHERE {where} AND number > ?"
        last = 0
        if since is not None:
            # Skip the older history. The subtraction makes both planners use the index on time to find where it ends.
            [(last,)] = self.query("SELECT MIN(number - 1) FROM creditgate_entries WHERE at >= ?", since)
        while last is not None and (page := self.query(f"{select} ORDER BY number LIMIT 5000", *parameters, last)):
            yield from (Entry(*row[1:]) for row in page)
            last = page[-1][0]

    def sums(self, since: float, until: float, **equal: str) -> list[Entry]:
        """Entries added up, by everything that a budget can tell apart."""
        where, parameters = _conditions(since, until, equal)
        # Whole units and fractions are summed apart, so that no total overflows 64 bits.
        rows = self.query(
            f"""SELECT provider, operation, unit, usd_rate, SUM(held / {ONE}), SUM(held % {ONE}),
                       SUM(spent / {ONE}), SUM(spent % {ONE}), SUM(calls)
                FROM creditgate_entries WHERE {where} GROUP BY provider, operation, unit, usd_rate""",
            *parameters,
        )
        summed = []
        for provider, operation, unit, rate, *sums in rows:
            held, held_part, spent, spent_part, calls = map(int, sums)
            changes = held * ONE + held_part, spent * ONE + spent_part, calls
            summed.append(Entry("", "", since, since, provider, "", "", "", operation, unit, rate, *changes, ""))
        return summed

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
                self.query(statement.format(**self.dialect))
        self.commit()


def no_ledger(name: str) -> StoreError:
    return StoreError(f"there is no ledger in {name}; pass the --store that the gateway uses")


def _conditions(since: float | None, until: float | None, equal: dict[str, str]) -> tuple[str, list[object]]:
    tests = {f'"{column}" = ?': value for column, value in equal.items()} | {"at >= ?": since, "at < ?": until}
    given = {test: value for test, value in tests.items() if value is not None}
    return " AND ".join(given) or "1 = 1", list(given.values())
