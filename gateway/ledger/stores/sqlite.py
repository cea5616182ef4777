"""The embedded store."""

import os
import sqlite3
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, ClassVar

from msgspec.structs import astuple

from gateway.ledger.records import Entry, Replica
from gateway.ledger.stores.base import (
    ENTRY_COLUMNS,
    ROWS_A_FETCH,
    Row,
    Statement,
    Store,
    Stored,
    StoreError,
    by_statement,
    marks,
    no_ledger,
)
from gateway.ledger.stores.schema import USAGE_KEY

_INSERT = "INSERT INTO creditgate_records (key, expires, data, watched)"
_OR_UPDATE_DATA = "ON CONFLICT (key) DO UPDATE SET data = excluded.data"
_OR_UPDATE_ALL = f"{_OR_UPDATE_DATA}, expires = excluded.expires, watched = excluded.watched"
_LOCK_PATIENCE = 5.0


class SqliteStore(Store):
    dialect: ClassVar = {
        "key": "TEXT",
        "serial": "INTEGER PRIMARY KEY",
        "usage_key": f"{USAGE_KEY}, labels",
        # Records keep their rowid, as without it a search would read the whole of any large one.
        "usage_end": f", PRIMARY KEY ({USAGE_KEY}, labels)) WITHOUT ROWID",
        # Left to itself, the planner reads every team's sums for the window.
        "usage_by_team": "creditgate_usage INDEXED BY creditgate_usage_team",
        "label": """CASE WHEN instr(labels, '{0}') THEN substr(
            labels, instr(labels, '{0}') + length('{0}'),
            instr(substr(labels, instr(labels, '{0}') + length('{0}')), ',') - 1
        ) ELSE '' END""",
        "by_bytes": "",
        "whole_at": "CAST(at AS INTEGER)",
        "lock": "SELECT 1",  # Every write transaction has the file's lock.
        "commit_function": "",
    }

    def __init__(self, path: Path, *, must_exist: bool = False) -> None:
        self.path = path
        self.name, self._real_path = str(path), os.path.realpath(path)
        self._presence: tuple[Path, sqlite3.Connection] | None = None
        self._indexed: dict[str, tuple[float | None, int]] = {}  # The `expires` and `watched` that were last loaded.
        self._temp_store, self._streams = "", set[sqlite3.Cursor]()
        try:
            if not path.exists():
                if must_exist:
                    raise no_ledger(self.name)
                path.parent.mkdir(parents=True, exist_ok=True)
                # Opening a file that SQLite has open in this process would drop its locks, so only create it.
                with suppress(FileExistsError):
                    os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
            self._db = sqlite3.connect(path, 0, isolation_level=None, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot open {path}: {getattr(error, 'strerror', error)}") from None
        self._prepare(must_exist=must_exist)
        self.query("PRAGMA synchronous = FULL")
        self.query("PRAGMA wal_autocheckpoint = 8000")  # The longer the log, the less often a busy page is copied.

    def _has_schema(self) -> bool:
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE name = 'creditgate_schema'"))

    def _begin_migration(self) -> None:
        self.query("PRAGMA journal_mode = WAL")
        self.query("BEGIN IMMEDIATE")

    def begin(self, *, write: bool) -> float:
        self._indexed = {}
        # A writer keeps a statement's undo log there, which is small. A reader sorts there, and may sort a lot.
        if (temp_store := "MEMORY" if write else "FILE") != self._temp_store:
            self.query(f"PRAGMA temp_store = {temp_store}")
            self._temp_store = temp_store
        self.query("BEGIN IMMEDIATE" if write else "BEGIN")
        self._refuse_newer(self.query("SELECT version FROM creditgate_schema")[0][0])
        return time.time()

    def write(self, rows: Sequence[Row], deleted: Sequence[str], entries: Sequence[Entry]) -> None:
        # SQLite rewrites the index of every column that an update names, even if its value stays the same.
        same = {key for key, expires, _, watched in rows if self._indexed.pop(key, None) == (expires, watched)}
        self.insert(_INSERT, [row for row in rows if row[0] in same], _OR_UPDATE_DATA)
        self.insert(_INSERT, [row for row in rows if row[0] not in same], _OR_UPDATE_ALL)
        self.insert(f"INSERT INTO creditgate_entries ({ENTRY_COLUMNS})", [astuple(entry) for entry in entries])
        self._with_keys("DELETE FROM creditgate_records", deleted)

    def rollback(self) -> None:
        with suppress(sqlite3.Error):
            while self._streams:  # One that was left unfinished would keep its snapshot open.
                self._streams.pop().close()
            self._db.rollback()

    def load(self, keys: Collection[str]) -> dict[str, Stored]:
        rows = self._with_keys("SELECT key, data, version, expires, watched FROM creditgate_records", list(keys))
        if self._db.in_transaction:
            self._indexed |= {key: (expires, watched) for key, _, _, expires, watched in rows}
        return {key: (data, version) for key, data, version, _, _ in rows}

    def atomically(self, statements: list[Statement]) -> None:
        try:
            self.begin(write=True)
            for sql, parameters in statements:
                self.query(sql, *parameters)
            self.commit()
        finally:
            self.rollback()

    def query(self, sql: str, *parameters: object) -> list[Any]:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while True:
            try:
                return self._db.execute(sql, parameters).fetchall()
            except sqlite3.Error as error:
                locked = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
                if not locked or time.monotonic() > deadline:
                    raise StoreError(f"{self.name}: {error}") from None
            # SQLite's own waits grow to 100 ms, in which a busy worker takes the lock again and again.
            time.sleep(0.001)

    def stream(self, sql: str, *parameters: object) -> Iterator[Any]:
        try:
            self._streams.add(cursor := self._db.execute(sql, parameters))
            while page := cursor.fetchmany(ROWS_A_FETCH):
                yield from page
        except sqlite3.Error as error:
            raise StoreError(f"{self.name}: {error}") from None

    def _with_keys(self, statement: str, keys: Sequence[str]) -> list[Any]:
        found = []
        for some in by_statement(keys):
            found += self.query(f"{statement} WHERE key IN ({marks(len(some))})", *some)
        return found

    def announce(self, replica: str) -> None:
        # The system drops a file lock when its process dies, however it dies.
        path = self._presence_file(replica)
        try:
            lock = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise StoreError(f"cannot write beside {self.name}: {error}") from None
        self._presence = path, lock
        for key in self.scan(f"{Replica.table}/", f"{Replica.table}0"):
            self.has_exited(key.partition("/")[2])  # which clears away the file of one that was killed

    def has_exited(self, replica: str) -> bool:
        path = self._presence_file(replica)
        try:
            if path.exists():
                with closing(sqlite3.connect(path, timeout=0)) as lock:
                    lock.execute("SELECT 1 FROM sqlite_master")
                path.unlink(missing_ok=True)
        except (OSError, sqlite3.Error):
            return False
        return True

    def _presence_file(self, replica: str) -> Path:
        return Path(f"{self._real_path}-{replica}.lock")

    def twin(self) -> "SqliteStore":
        return SqliteStore(self.path, must_exist=True)

    def close(self) -> None:
        self._db.close()
        if self._presence:
            path, lock = self._presence
            lock.close()
            path.unlink(missing_ok=True)
